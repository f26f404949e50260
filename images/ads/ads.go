// Package ads chooses ads by a browsing history that the service never sees.
package ads

import (
	"encoding/json"
	"fmt"
	"math/big"
	"strings"

	"capsule.example/capsule/images/internal/jsontext"
	"capsule.example/capsule/runtime/layer"
)

// Layer answers ChooseAd(ads) and GetInterestVector(), and for the owner
// AddVisits(visits) and Redact(filter). Whoever could add visits could count
// hers, by watching for the minimum or for the limit.
var Layer = layer.New("ads",
	layer.Setup(recount),
	layer.Update("AddVisits", addVisits, layer.OwnerOnly),
	layer.Update("Redact", redact, layer.OwnerOnly),
	layer.Query("ChooseAd", chooseAd),
	layer.Query("GetInterestVector", interestVector, layer.NeedsBudget),
	layer.Filter(narrow),
)

const (
	maxAds  = 1000
	maxAdID = 1024
)

// errTooFew is the one answer that depends on the history and has no noise.
var errTooFew = layer.Denied("the history has fewer visits than its owner's minimum")

type ad struct {
	ID string `json:"id"`
	// Category is short for Categories with a weight of 1.
	Category   string                  `json:"category"`
	Categories map[string]layer.Number `json:"categories"`
}

type auction struct {
	Ads []ad `json:"ads"`
}

func (a *auction) Validate() error {
	if len(a.Ads) == 0 || len(a.Ads) > maxAds {
		return fmt.Errorf("there must be 1 to %d ads", maxAds)
	}
	for i, each := range a.Ads {
		if each.ID == "" || len(each.ID) > maxAdID || (each.Category == "") == (len(each.Categories) == 0) {
			return fmt.Errorf("ad %d needs an id of 1 to %d bytes, and either a category or categories with weights", i+1, maxAdID)
		}
		if each.Category != "" {
			a.Ads[i].Categories = map[string]layer.Number{each.Category: number(unit)}
		}
	}
	return nil
}

type choice struct {
	Sealed []byte `json:"sealed,omitempty" capsule:"optional"`
	Ad     string `json:"ad,omitempty" capsule:"optional"`
}

// chooseAd is the paper's Algorithm 1. It leaves out the division by the number
// of visits, which is the same for every ad.
func chooseAd(c *layer.Call, d *data, in auction) (choice, error) {
	p := loadProfile(c)
	var best *big.Int
	chosen, longest := "", 0
	for i, each := range in.Ads {
		score := new(big.Int)
		for name, weight := range each.Categories {
			category, known := d.index[fold(name)]
			if !known {
				return choice{}, layer.Invalid("ad %d has a category that is not among the capsule's", i+1)
			}
			score.Add(score, new(big.Int).Mul(big.NewInt(weight.Micros()), big.NewInt(p.Interest[category])))
		}
		if best == nil || score.Cmp(best) > 0 {
			best, chosen = score, each.ID
		}
		longest = max(longest, jsontext.Size(each.ID))
	}
	switch {
	case !d.PlainChoice:
		return seal(c, chosen, longest)
	case !c.ByOwner() && !c.Budgeted():
		return choice{}, layer.Denied("a plain choice may be allowed only with a budget")
	case p.Visits < *d.MinVisits:
		return choice{}, errTooFew
	}
	return choice{Ad: chosen}, nil
}

// seal pads the choice to the length of the longest that it could have been.
func seal(c *layer.Call, id string, longest int) (choice, error) {
	var message strings.Builder
	encoder := json.NewEncoder(&message)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(choice{Ad: id}); err != nil {
		return choice{}, err
	}
	padded := strings.TrimSuffix(message.String(), "\n") + strings.Repeat(" ", longest-jsontext.Size(id)) + "\n"
	sealed, err := c.SealToOwner([]byte(padded))
	return choice{Sealed: sealed}, err
}

type vector struct {
	Interests map[string]float64 `json:"interests"`
	Epsilon   layer.Number       `json:"epsilon"`
}

// sensitivity bounds how far replacing one visit moves the profile, summed over
// all categories: a unit leaves some, and a unit joins others.
const sensitivity = 2 * unit

func interestVector(c *layer.Call, d *data, _ struct{}) (vector, error) {
	p := loadProfile(c)
	if p.Visits < *d.MinVisits {
		return vector{}, errTooFew
	}
	random, total := secureRandom(), 0.0
	noisy := make([]float64, len(p.Interest))
	for i, interest := range p.Interest {
		// Epsilon is in millionths. Floats come only after the noise is in.
		noisy[i] = float64(max(0, interest+discreteLaplace(random, sensitivity*1_000_000, d.Epsilon.Micros())))
		total += noisy[i]
	}
	out := vector{Interests: map[string]float64{}, Epsilon: *d.Epsilon}
	for i, category := range d.Categories {
		if out.Interests[category.Name] = 1 / float64(len(noisy)); total > 0 {
			out.Interests[category.Name] = noisy[i] / total
		}
	}
	return out, nil
}
