// Demo runs the main job with the capsule program that it is given, and checks
// every step. Only the payment gateway is simulated.
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"capsule.example/capsule/internal/gatewaysim"
)

const (
	cardNumber = "4111 1111 1111 1111"
	merchant   = "shop-account"
	// merchantKey is the shop's login at the gateway.
	merchantKey = "shop-key"

	exitDenied    = 3
	exitUntrusted = 4
)

//go:embed card.hcl
var declaration []byte

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: demo PATH-OF-CAPSULE")
		os.Exit(2)
	}
	if err := run(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "The demo failed:", err)
		os.Exit(1)
	}
}

func run(program string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	program, err := filepath.Abs(program)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "capsule-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	gateway, err := gatewaysim.Start(gatewaysim.Config{Merchants: map[string]string{merchant: merchantKey}})
	if err != nil {
		return err
	}
	defer gateway.Close()

	d := &demo{shell: shell{ctx: ctx, program: program, dir: dir}, gateway: gateway}
	defer d.tap.close()
	for _, step := range []func(){d.setUp, d.install, d.charge, d.rollBack, d.migrate, d.search} {
		if d.err == nil {
			step()
		}
	}
	failure := d.err
	d.ctx, d.err = context.WithoutCancel(ctx), nil
	d.heading("Cleaning up")
	d.run(operator, 0, "host", "stop", "west")
	d.run(operator, 0, "host", "stop", "east")
	return errors.Join(failure, d.err)
}

type demo struct {
	shell
	gateway *gatewaysim.Gateway
	tap     tap
}

func (d *demo) setUp() {
	d.heading("Alice and a shop make keys, and an operator starts two hosts")
	d.run(alice, 0, "key", "new", "alice")
	d.run(alice, 0, "key", "export", "alice", "-o", "alice.pub")
	d.run(shop, 0, "key", "new", "shop")
	d.run(shop, 0, "key", "export", "shop", "-o", "shop.pub")
	d.run(alice, 0, "key", "import", "shop", "shop.pub")
	d.run(operator, 0, "key", "import", "alice", "alice.pub")
	for _, host := range []string{"west", "east"} {
		started := d.run(operator, 0, "host", "start", host, "--installer", "alice", "--pool", "0")
		d.run(operator, 0, "host", "key", host, "-o", host+".pub")
		d.expose(strings.ToUpper(host), "127.0.0.1", field(started, "address"))
	}
	d.expose("GATEWAY", "localhost", d.gateway.Address)
	d.env = append(d.env, "CARD_NUMBER="+cardNumber)
	d.write("gateway-ca.pem", []byte(d.gateway.CA))
	d.write("card.hcl", declaration)
}

// expose puts the tap in front of address, and gives its own in a variable.
func (d *demo) expose(variable, host, address string) {
	port, err := d.tap.relay(address)
	d.fail(err)
	d.env = append(d.env, fmt.Sprintf("%s=%s:%d", variable, host, port))
}

// field returns the value in the line of output that starts with name.
func field(output, name string) string {
	for line := range strings.Lines(output) {
		if value, found := strings.CutPrefix(line, name+" "); found {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (d *demo) install() {
	d.heading("The payment layer is built into a unikernel image")
	measurement := strings.TrimSpace(d.run(alice, 0, "build", "payment", "-o", "payment.img"))
	d.run(alice, 0, "image", "inspect", "payment.img")

	d.heading("Alice declares her card; libvirt boots the image with its own vTPM; she attests it and installs the card")
	fmt.Printf("%s\n", declaration[strings.Index(string(declaration), "capsule "):])
	d.run(alice, 0, "apply", "--yes", "card.hcl")
	attested := d.run(alice, 0, "attest", "card")
	d.check(field(attested, "measurement") == measurement, "the attested image is not the one that was built")
	d.run(alice, 0, "ref", "card", "-o", "card.ref")
	d.run(shop, 0, "ref", "add", "card.ref")
	d.run(operator, 0, "snapshot", "card", "-o", "unspent.snapshot")
}

func (d *demo) pay(amount string, exit int) {
	d.run(shop, exit, "call", "card", "Charge", "amount="+amount, "merchant="+merchant, "key="+merchantKey, "--as", "shop")
}

func (d *demo) wantCharges(count int) {
	ledger := d.gateway.Ledger()
	var amounts []string
	for _, charge := range ledger {
		amounts = append(amounts, charge.Amount)
		d.check(charge.Number == digits(cardNumber), "the gateway got another card number")
	}
	if d.check(len(ledger) == count, fmt.Sprintf("the gateway has %d charges, not %d", len(ledger), count)); d.err == nil {
		fmt.Printf("The gateway has charged Alice's card %s.\n", strings.Join(amounts, " + "))
	}
}

func digits(number string) string { return strings.ReplaceAll(number, " ", "") }

func (d *demo) charge() {
	d.heading("The shop charges the card over virtio-vsock; the capsule itself talks TLS to the gateway")
	d.pay("19.99", 0)
	d.wantCharges(1)

	d.heading("A charge over the limit for one call is denied")
	d.pay("150", exitDenied)

	d.heading("So is one over the budget")
	d.pay("99", 0)
	d.pay("99", 0)
	d.pay("50", exitDenied)
	d.wantCharges(3)
}

func (d *demo) rollBack() {
	d.heading("The operator puts back the state from before the charges, and the vTPM's counter refuses it")
	d.run(operator, exitUntrusted, "restore", "card", "unspent.snapshot")
}

func (d *demo) migrate() {
	d.heading("The capsule attests the other host and moves there, with its budget as it was")
	d.run(alice, 0, "migrate", "card", "--to", "east", "--as", "alice")
	status := d.run(alice, 0, "status", "card")
	d.check(strings.HasPrefix(field(status, "budget total"), "32.01 of 250"), "the budget changed on the way")
	d.pay("50", exitDenied)
	d.pay("32.01", 0)
	d.wantCharges(4)
	d.run(alice, 0, "audit", "card")
}

func (d *demo) search() {
	d.heading("Everything that the hosts stored and relayed is searched for the card number")
	stored, files, err := readAll(filepath.Join(d.dir, string(operator)), filepath.Join(d.dir, "unspent.snapshot"), filepath.Join(d.dir, "capsule.lock"))
	d.fail(err)
	relayed := d.tap.recorded()
	d.check(files > 0 && len(relayed) > 0, "there was nothing to search")
	for what, content := range map[string][]byte{"stored": stored, "relayed": relayed, "printed": d.printed.Bytes()} {
		d.check(!holds(content, cardNumber) && !holds(content, digits(cardNumber)), "the card number is in what was "+what)
	}
	if d.err == nil {
		fmt.Printf("It is in none of %d files (%d bytes) and %d relayed bytes: not as text, hexadecimal or base64.\n", files, len(stored), len(relayed))
	}
}
