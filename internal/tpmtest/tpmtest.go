//go:build linux

// Package tpmtest gives tests a real swtpm in the place of a machine's own TPM.
package tpmtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// TPM is a machine's TPM, which keeps its NV state from boot to boot.
type TPM struct {
	// Path is its socket.
	Path string

	t       testing.TB
	process *exec.Cmd
}

// New returns a TPM that has booted the system "expected".
func New(t testing.TB) *TPM {
	// The folder of t.TempDir may be too long for a socket.
	dir := must(os.MkdirTemp("/tmp", "capsule-tpm-"))
	tpm := &TPM{Path: filepath.Join(dir, "socket"), t: t}
	t.Cleanup(func() {
		tpm.PowerOff()
		os.RemoveAll(dir)
	})
	tpm.Boot("expected")
	return tpm
}

// PowerOff cuts the power.
func (tpm *TPM) PowerOff() {
	if tpm.process != nil {
		_ = tpm.process.Process.Kill()
		_ = tpm.process.Wait()
		tpm.process = nil
		os.Remove(tpm.Path)
	}
}

// Boot restarts the TPM, and measures firmware into PCR 0 and system into PCR 4.
func (tpm *TPM) Boot(system string) {
	tpm.PowerOff()
	process := exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir=.", "--server", "type=unixio,path="+tpm.Path, "--flags", "not-need-init,startup-clear")
	process.Dir, process.SysProcAttr = filepath.Dir(tpm.Path), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := process.Start(); err != nil {
		tpm.t.Fatal(err)
	}
	tpm.process = process
	tpm.Use(func(device transport.TPM) {
		Measure(device, 0, "firmware")
		Measure(device, 4, system)
	})
}

// PCR is the value of a register into which Boot measured text.
func PCR(text string) [sha256.Size]byte {
	digest := sha256.Sum256([]byte(text))
	return sha256.Sum256(append(make([]byte, sha256.Size), digest[:]...))
}

// Use lends work the TPM, which serves nobody else meanwhile.
func (tpm *TPM) Use(work func(transport.TPM)) {
	for giveUp := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		conn, err := net.Dial("unix", tpm.Path)
		if err == nil {
			defer conn.Close()
			work(transport.FromReadWriter(conn))
			return
		} else if time.Now().After(giveUp) {
			tpm.t.Fatal(err)
		}
	}
}

// Maker is a manufacturer of TPMs.
type Maker struct {
	// Root is its certificate in PEM.
	Root []byte

	key         *ecdsa.PrivateKey
	certificate *x509.Certificate
}

// NewMaker returns a maker with a new root.
func NewMaker() Maker {
	m := Maker{key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), certificate: &x509.Certificate{
		Subject: pkix.Name{CommonName: "Example TPM maker"}, NotAfter: time.Now().AddDate(1, 0, 0),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}}
	m.Root = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, m.certificate, m.certificate, m.key.Public(), m.key))})
	return m
}

// Certify returns a certificate in the form of the TCG's EK Credential Profile.
func (m Maker) Certify(public tpm2.TPMTPublic, usage x509.KeyUsage) []byte {
	const directoryName = 4
	model := must(asn1.Marshal(pkix.RDNSequence{{{Type: asn1.ObjectIdentifier{2, 23, 133, 2, 2}, Value: "swtpm"}}}))
	names := must(asn1.Marshal([]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: directoryName, IsCompound: true, Bytes: model}}))
	return must(x509.CreateCertificate(rand.Reader, &x509.Certificate{
		NotAfter: m.certificate.NotAfter, KeyUsage: usage, UnknownExtKeyUsage: []asn1.ObjectIdentifier{{2, 23, 133, 8, 1}},
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: true, Value: names}},
	}, m.certificate, must(tpm2.Pub(public)), m.key))
}

// Endorse stores, with padding, a certificate for a TPM's P-256 endorsement key.
func (m Maker) Endorse(device transport.TPM) {
	m.endorse(device, 0x01c0000a, tpm2.ECCEKTemplate, x509.KeyUsageKeyAgreement)
}

// EndorseRSA does so for its RSA key.
func (m Maker) EndorseRSA(device transport.TPM) {
	m.endorse(device, 0x01c00002, tpm2.RSAEKTemplate, x509.KeyUsageKeyEncipherment)
}

func (m Maker) endorse(device transport.TPM, index tpm2.TPMHandle, template tpm2.TPMTPublic, usage x509.KeyUsage) {
	const padding, chunk = 200, 512
	key := must(tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHEndorsement, InPublic: tpm2.New2B(template)}.Execute(device))
	must(tpm2.FlushContext{FlushHandle: key.ObjectHandle}.Execute(device))
	content := append(m.Certify(*must(key.OutPublic.Contents()), usage), make([]byte, padding)...)
	must(tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(tpm2.TPMSNVPublic{
		NVIndex: index, NameAlg: tpm2.TPMAlgSHA256, DataSize: uint16(len(content)),
		Attributes: tpm2.TPMANV{OwnerWrite: true, AuthRead: true, NoDA: true},
	})}.Execute(device))
	for i, part := range slices.Collect(slices.Chunk(content, chunk)) {
		name := must(tpm2.NVReadPublic{NVIndex: index}.Execute(device)).NVName
		must(tpm2.NVWrite{
			AuthHandle: tpm2.TPMRHOwner, NVIndex: tpm2.NamedHandle{Handle: index, Name: name},
			Data: tpm2.TPM2BMaxNVBuffer{Buffer: part}, Offset: uint16(i * chunk),
		}.Execute(device))
	}
}

// Measure extends a PCR with the hash of text.
func Measure(device transport.TPM, pcr tpm2.TPMHandle, text string) {
	digest := sha256.Sum256([]byte(text))
	must(tpm2.PCRExtend{
		PCRHandle: tpm2.AuthHandle{Handle: pcr, Auth: tpm2.PasswordAuth(nil)},
		Digests:   tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: digest[:]}}},
	}.Execute(device))
}
