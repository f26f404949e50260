capsule "interests" {
  image = "ads"
  owner = "alice"

  data = {
    # Or file("Content Taxonomy 3.1.tsv"), as the IAB publishes it.
    categories = ["Sports", "Travel", "Food & Drink", "Medical Health"]
    keywords = {
      marathon = { Sports = 0.8, Travel = 0.2 }
      recipe   = { "Food & Drink" = 1 }
    }
    visits     = file("ads-visits.csv")
    min_visits = 100
    epsilon    = 0.5
  }

  # The choice is sealed to alice, so it needs no budget.
  allow "ChooseAd" {
    to = ["adnet"]
  }

  # Four answers at 0.5 each: an epsilon of 2 in all.
  allow "GetInterestVector" {
    to = ["adnet"]

    budget "queries" {
      limit = 4
      spend = 1
    }
  }
}
