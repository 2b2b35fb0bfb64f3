package row

import "regexp"

var (
	// A ticket may have been wrapped over lines, and those may have been escaped since.
	ticketText = regexp.MustCompile(`(?i)skipgraph1[a-z0-9]{8,}(?:(?:\s|>|\\[nrt])+[a-z2-7]{20,})*`)
	// This is how libp2p's encoding of an Ed25519 private key begins, in base 64.
	keyText = regexp.MustCompile(`CAESQ[A-Za-z0-9+/]{8,}=*`)
)

// Redact takes tickets and keys out of a message. One that is given in the wrong place, as a
// file's name say, would otherwise be quoted in an error, and so reach a log.
func Redact(message string) string {
	return keyText.ReplaceAllString(ticketText.ReplaceAllString(message, "[a ticket]"), "[a key]")
}
