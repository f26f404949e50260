capsule "inbox" {
  image  = "notify"
  owner  = "alice"
  egress = ["localhost:8587"]

  data = {
    to = env("MAIL_ADDRESS")
    server = {
      address  = "localhost:8587"
      tls      = "starttls"
      ca       = file("mail-ca.pem")
      username = "alice"
      password = env("MAIL_PASSWORD")
    }
  }

  # The prefix shows alice who wrote each message.
  allow "Send" {
    to   = ["shop"]
    when = startswith(subject, "[shop] ")

    budget "messages" {
      limit = 5
      spend = 1
      per   = "day"
    }
  }
}
