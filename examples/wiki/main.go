// Wiki is a team's wiki in a private network. Its editor has a laptop and a phone, which are one
// publisher because their tickets carry one signing key. The phone is lost, and an admin revokes
// its ticket. It still has the key, but hosts take that key's writes only through the laptop's.
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/examples/internal/local"
	"github.com/skipgraph/skipgraph/overlay"
)

const pages = "wiki/"

func main() {
	local.Run(bootstrap.Config{Network: "team"}, 3, func(ctx context.Context, hosts []*bootstrap.Peer) (err error) {
		admin, editor := hosts[0], overlay.NewKey()
		devices := map[string]*bootstrap.Peer{}
		for _, label := range []string{"laptop", "phone"} {
			if devices[label], err = enrol(ctx, admin, overlay.Invitation{Label: label, Role: overlay.RoleWriter, Prefix: pages, As: editor}); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, devices[label].Close()) }()
		}
		laptop, phone := devices["laptop"], devices["phone"]

		if err := errors.Join(
			laptop.Put(ctx, pages+"home", []byte("drafted on the laptop")),
			phone.Put(ctx, pages+"home", []byte("finished on the phone")),
			phone.Put(ctx, pages+"travel", []byte("noted on the phone")),
			show(ctx, "With two devices, a page has one record:", laptop),
		); err != nil {
			return err
		}
		if err := lose(ctx, admin, phone); err != nil {
			return err
		}
		return errors.Join(
			show(ctx, "Its pages stay:", laptop),
			laptop.Put(ctx, pages+"home", []byte("revised on the laptop")),
			laptop.Delete(ctx, pages+"travel"),
			show(ctx, "The laptop edits and deletes them:", hosts[1]),
		)
	})
}

// enrol opens a device. A real one is sent the ticket, and is given a Dir in which to keep it.
func enrol(ctx context.Context, admin *bootstrap.Peer, terms overlay.Invitation) (*bootstrap.Peer, error) {
	ticket, err := admin.Invite(ctx, terms)
	if err != nil {
		return nil, err
	}
	return bootstrap.Open(ctx, bootstrap.Config{Join: []string{ticket}, Listen: []string{local.Loopback}})
}

// lose revokes the phone's ticket, and then tries what its finder would.
func lose(ctx context.Context, admin, phone *bootstrap.Peer) error {
	if _, err := admin.Revoke(ctx, "phone"); err != nil {
		return err
	}
	fmt.Println("The phone is lost, and revoked.")
	_, err := phone.Get(ctx, pages+"home")
	fmt.Println("  reading is refused:", errors.Is(err, overlay.ErrRevoked))
	err = phone.Put(ctx, pages+"home", []byte("defaced"))
	fmt.Println("  writing is refused:", errors.Is(err, overlay.ErrRevoked))
	return nil
}

func show(ctx context.Context, heading string, reader *bootstrap.Peer) error {
	fmt.Println(heading)
	for page, err := range reader.Range(ctx, overlay.Prefix(pages)) {
		if err != nil {
			return err
		}
		fmt.Printf("  %s: %s\n", page.Name, page.Value)
	}
	return nil
}
