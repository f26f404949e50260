capsule "alerts" {
  image = "watch"
  owner = "alice"

  data = {
    keywords = ["insulin", "product recall"]
    capacity = 100
  }

  allow "Match" {
    to = ["newswire"]
  }
}
