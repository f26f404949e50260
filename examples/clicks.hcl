# Each member would declare her own capsule. They share only the crowd's key.
capsule "clicks" {
  for_each = toset(["alice", "bob", "carol"])

  image = "clicks"
  owner = each.key
  name  = "${each.key}-clicks"

  data = {
    clicks = file("clicks-seen.csv")
  }

  crowd {
    key     = env("CROWD_KEY")
    minimum = 3
  }

  allow "Release" {
    to = ["adnet"]
  }
}
