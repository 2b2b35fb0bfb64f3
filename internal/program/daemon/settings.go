package daemon

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/overlay"
)

// DefaultAPI is a free port on loopback.
const DefaultAPI = "127.0.0.1:0"

// Identity returns the ID of the folder's peer, and makes one if need be.
func Identity(dir folder.Dir) (peer.ID, error) {
	key, err := dir.Identity()
	if err != nil {
		return "", err
	}
	return peer.IDFromPrivateKey(key)
}

func (d *daemon) saveSettings() error {
	// Settings that cannot be read are replaced like any others.
	if saved, _ := d.Dir.Settings(); !reflect.DeepEqual(saved, d.Settings) {
		d.replaced = &saved
		d.sayReplaced(saved)
	}
	return d.Dir.SaveSettings(d.Settings)
}

func (d *daemon) sayReplaced(saved folder.Settings) {
	if reflect.ValueOf(saved).IsZero() {
		return
	}
	amended := saved
	amended.API, amended.APIOrigins, amended.APIHosts = d.Settings.API, d.Settings.APIOrigins, d.Settings.APIHosts
	if reflect.DeepEqual(amended, d.Settings) {
		return
	}
	amended.Buckets, amended.NoBuckets, amended.Hybrid = d.Settings.Buckets, d.Settings.NoBuckets, d.Settings.Hybrid
	if converts := saved.Buckets != amended.Buckets || saved.NoBuckets != amended.NoBuckets; converts && reflect.DeepEqual(amended, d.Settings) {
		d.Say("the setting of buckets has changed: this peer works only with members that have the same")
		return
	}
	d.Say(d.WayBack(saved))
	if d.Settings.Network != "" || len(d.Settings.Join) > 0 {
		return
	}
	former := saved.Network
	if former == "" && len(saved.Join) > 0 {
		memory, _ := d.Dir.Memory() // bootstrap has read it already
		former = memory.Joined.Network
	}
	if former != "" && former != overlay.DefaultNetwork {
		d.Say(fmt.Sprintf("leaving %q for %q, since neither --join nor --network is given; the records of %[1]q stay in the folder, out of sight until the peer is back there", former, overlay.DefaultNetwork))
	}
}

// sayKept follows a failed start, if the folder has other settings to resume with.
func (d *daemon) sayKept() {
	if saved, _ := d.Dir.Settings(); !reflect.ValueOf(saved).IsZero() && !reflect.DeepEqual(saved, d.Settings) {
		d.Say("the earlier settings stay: a bare `skipgraph daemon` resumes with them")
	}
}

// findsNobody reports a client that has been given no way to find a member.
func findsNobody(s folder.Settings) bool {
	return s.Client && len(s.Join)+len(s.Bootstrap) == 0 && !s.Public && !s.LAN
}

const needsAMember = "waiting for a member: a client needs --join, --lan or --public, unless its folder remembers one"

// restoreSettings undoes saveSettings, so that a mistaken flag costs nothing.
func (d *daemon) restoreSettings() error {
	opened, err := d.Dir.Open()
	if err != nil {
		return err
	}
	return errors.Join(d.Dir.SaveSettings(*d.replaced), opened.Close())
}

func bootstrapConfig(s folder.Settings) (cfg bootstrap.Config, err error) {
	cfg = bootstrap.Config{
		Network: s.Network, Join: s.Join, Listen: s.Listen, Announce: s.Announce, Bootstrap: s.Bootstrap,
		TLSCertFile: s.TLSCertFile, TLSKeyFile: s.TLSKeyFile, DHTClient: s.DHTClient,
		Hybrid: s.Hybrid, Replicas: s.Replicas, Client: s.Client, Public: s.Public, LAN: s.LAN, Relay: s.Relay,
		Buckets: s.Buckets, Owner: foundedWith(s).Replicas == 0 && len(s.Join) == 0 && !s.Client && !s.LAN && !s.Public && len(s.Bootstrap) == 0,
		AllowFile: s.AllowFile, DenyFile: s.DenyFile, WritersFile: s.WritersFile, NamesUnderPublisher: s.NamesUnderPublisher,
		Options: []overlay.Option{
			overlay.WithMaxRecordsPerPublisher(s.MaxRecordsPerPublisher),
			overlay.WithMaxStorage(s.MaxStorage),
			overlay.WithMaxTTL(s.MaxTTL),
		},
	}
	if s.Gateway {
		cfg.Options = append(cfg.Options, overlay.WithGateway())
	}
	if s.PSKFile != "" {
		cfg.PSK, err = bootstrap.ReadPSK(s.PSKFile)
	}
	return cfg, err
}
