# Try it:
#   capsule key new alice shop
#   capsule apply
#   capsule call hello Echo text=hi --as shop

variable "daily_calls" {
  description = "How many calls the shop may make in a day."
  type        = number
  default     = 100
}

capsule "hello" {
  # A built-in name, a Go package folder, an image file or an OCI reference.
  image = "echo"
  owner = "alice"

  # Everything is denied unless it is allowed.
  allow "Echo" {
    to = ["shop"]

    budget "calls" {
      limit = var.daily_calls
      spend = 1
      per   = "day"
    }
  }
}
