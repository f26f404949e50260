host "west" {
  address = env("WEST")
  key     = file("west.pub")
}

host "east" {
  address = env("EAST")
  key     = file("east.pub")
}

capsule "card" {
  image       = "payment"
  owner       = "alice"
  host        = "west"
  may_move_to = ["east"]
  egress      = [env("GATEWAY")]

  data = {
    number   = env("CARD_NUMBER")
    expiry   = "2040-12"
    currency = "USD"
    gateway = {
      url = "https://${env("GATEWAY")}/xml/v1/request.api"
      ca  = file("gateway-ca.pem")
    }
  }

  allow "Charge" {
    to   = ["shop"]
    when = amount < 100 && merchant == "shop-account"

    budget "total" {
      limit = 250
      spend = amount
    }
  }
}
