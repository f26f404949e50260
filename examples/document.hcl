capsule "notes" {
  image = "document"
  owner = "alice"

  allow "Insert" {
    to = ["bob"]
  }

  allow "Delete" {
    to   = ["bob"]
    when = count <= 1000
  }

  allow "Get" {
    to = ["bob", "auditor"]
  }

  allow "History" {
    to = ["auditor"]
  }
}
