capsule "repository" {
  image  = "access"
  owner  = "alice"
  egress = ["localhost:8444"]

  data = {
    bearer = env("API_TOKEN")
    origin = {
      url = "https://localhost:8444"
      ca  = file("origin-ca.pem")
    }
  }

  # The closing slash keeps /repos/alice/site-private out.
  allow "Request" {
    to   = ["ci"]
    when = method == "GET" && startswith(path, "/repos/alice/site/")
  }

  allow "Request" {
    to   = ["ci"]
    when = method == "POST" && path == "/repos/alice/site/issues"

    budget "issues" {
      limit = 10
      spend = 1
      per   = "day"
    }
  }
}
