//go:build dist && linux

package dist

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/images"
	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
)

const release = "v0.9.0-rc.1"

func TestInstalledOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	origin, manual := commitTrackedFiles(t), harness.NewHome(t)
	git(t, origin, "tag", release)
	run(t, origin, nil, "scripts/dist.sh", manual.Work)
	check(os.WriteFile(filepath.Join(origin, "LICENSE"), nil, 0o644))
	dirty := filepath.Join(t.TempDir(), "capsule")
	run(t, origin, []string{"CGO_ENABLED=0"}, "go", "build", "-trimpath", "-buildvcs=true", "-ldflags=-s -w", "-o", dirty, "./cmd/capsule")
	git(t, origin, "commit", "--quiet", "--allow-empty", "--message", "After the release")
	commit := git(t, origin, "rev-parse", "HEAD")[:12]

	// The manual unpacks the tarball, and installs from a clone that it then deletes.
	prefix, goBin, debRoot := t.TempDir(), t.TempDir(), t.TempDir()
	manual.Env = []string{"REPOSITORY=file://" + origin, "GOBIN=" + goBin, "GOFLAGS=-buildvcs=auto"}
	harness.Page{Path: harness.Repository(t, "docs", "install.md"), Replace: []string{"~/.local", prefix}, Home: manual}.Run(t)
	check(os.RemoveAll(origin))
	deb := onlyFile(t, manual.Work, "capsule_0.9.0~rc.1_amd64.deb")
	run(t, "", nil, "dpkg-deb", "--extract", deb, debRoot)

	fromSource := filepath.Join(goBin, "capsule")
	for program, want := range map[string]string{
		filepath.Join(prefix, "bin/capsule"): release, fromSource: "commit-" + commit, dirty: release + "+dirty",
	} {
		if got := run(t, "", nil, program, "--version"); strings.Fields(got)[2] != want {
			t.Errorf("got %q, want the version %s", got, want)
		}
	}

	noGo := pathWithoutGo(t)
	for name, way := range map[string]struct{ program, path string }{
		"go install": {fromSource, os.Getenv("PATH")},
		"tarball":    {filepath.Join(prefix, "bin/capsule"), noGo},
		"deb":        {filepath.Join(debRoot, "usr/bin/capsule"), noGo},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := harness.NewHome(t)
			check(os.Remove(filepath.Join(h.Dir, "cache")))
			bare, withGo := installed{h, way.program, way.path}, installed{h, way.program, os.Getenv("PATH")}
			bare.chargeACard(t)

			bare.run(0, "init", "--layer", "agecheck")
			if way.path == noGo {
				bare.run(1, "build", "agecheck").Says("needs Go")
				for image := range images.Builtin {
					bare.run(0, "build", image)
				}
			}
			withGo.run(0, "build", "agecheck", "-o", "agecheck.img")
			h.Write("age/main.hcl", "capsule \"age\" {\n image = \"../agecheck.img\"\n owner = \"alice\"\n data = { birth_year = 1990 }\n}\n")
			bare.run(0, "apply", "--yes", "age")
			bare.run(0, "call", "age", "AtLeast", "years=18", "--as", "alice").Prints(`{"yes":true}`)

			// Each way gives the image that is in the package.
			bare.run(0, "build", "payment", "-o", "payment.img")
			if h.Read("payment.img") != string(harness.Must(os.ReadFile(filepath.Join(debRoot, "usr/share/capsule/images/payment.img")))) {
				t.Error("its payment image is not the packaged one")
			}
		})
	}
	t.Run("what the deb brings", func(t *testing.T) { checkDeb(t, deb, debRoot) })
	t.Run("the tarball's unit", func(t *testing.T) { checkUnit(t, prefix, "/usr/local") })
}

// installed is one installed program, with the PATH to run it with.
type installed struct {
	home          *harness.Home
	program, path string
}

func (i installed) run(code int, args ...string) harness.Result {
	cmd := i.home.Program(i.program, args...)
	cmd.Env = append(cmd.Env, "PATH="+i.path)
	return i.home.Start(cmd).Wait().Exits(code)
}

// chargeACard is the main job: examples/card.hcl, against a gateway on loopback.
func (i installed) chargeACard(t *testing.T) {
	const cardNumber, merchantKey = "4111111111111111", "0123456789abcdef"
	gateway := harness.Must(gatewaysim.Start(gatewaysim.Config{Merchants: map[string]string{"shop-account": merchantKey}}))
	defer gateway.Close()
	h := i.home
	h.Env = append(h.Env, "CARD_NUMBER="+cardNumber)
	h.Write("gateway-ca.pem", gateway.CA)
	h.Write("card.hcl", strings.ReplaceAll(string(harness.Must(os.ReadFile(harness.Repository(t, "examples", "card.hcl")))), "localhost:8443", gateway.Address))
	i.run(0, "key", "new", "alice", "shop")
	i.run(0, "host", "key", "east", "-o", "east.pub")
	i.run(0, "apply", "--yes", "card.hcl")
	charge := []string{"call", "card", "Charge", "merchant=shop-account", "key=" + merchantKey, "--as", "shop"}
	i.run(0, append(charge, "amount=40")...).Says("confirmation").Omits(cardNumber)
	i.run(3, append(charge, "amount=100")...)
	if charges := gateway.Ledger(); len(charges) != 1 {
		t.Errorf("the gateway has %d charges", len(charges))
	}
}
