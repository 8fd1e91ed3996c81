package rig

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/peer"
	"crfs/coding"
	"crfs/internal/location"
)

// A Network joins hosts in memory, so that their members play their own parts in repairs.
type Network struct {
	// OnCall, if set, carries each request of the mounting host in place of deliver.
	OnCall func(host string, request []byte, deliver func([]byte) ([]byte, error)) ([]byte, error)
	// OnFetch, if set, carries each message between hosts in place of deliver. It is given the sender's and the receiver's own memory.
	OnFetch func(from, to string, sent, into [][]byte, deliver func()) error
	// Direct counts the bytes between two hosts other than the mounting one, and Mounting those on its link.
	Direct, Mounting int

	near     member.Host
	machines map[string]*party.Machine
	links    map[string][]*member.Link
	ports    map[peer.Contact]*port
	opened   int
}

// OnHosts returns a pool that takes writes, with a disk on each of hosts. The mounting host is "".
func OnHosts(t testing.TB, code coding.Spec, hosts ...string) (*Pool, *Network) {
	t.Helper()
	d := NewDisks(t, len(hosts))
	n := &Network{near: d.Dialer.Host, machines: map[string]*party.Machine{}, links: map[string][]*member.Link{}, ports: map[peer.Contact]*port{}}
	d.Dialer.Host = n
	for i, host := range hosts {
		if host != "" {
			d.Paths[i] = "ssh://" + host + d.Paths[i]
			d.Host.Add(d.Paths[i], DiskBytes)
			n.machines[host] = party.NewMachine(site{n, host})
		}
	}
	return start(t, d, code), n
}

// Apart returns the names of n hosts.
func Apart(n int) (hosts []string) {
	for i := range n {
		hosts = append(hosts, fmt.Sprintf("h%d", i))
	}
	return hosts
}

// Drop cuts a host off.
func (n *Network) Drop(host string) {
	for _, link := range n.links[host] {
		link.Close(errors.New("the host is cut off"))
	}
}

// OpenPorts returns how many ports are open.
func (n *Network) OpenPorts() int { return len(n.ports) }

// Open implements member.Host.
func (n *Network) Open(link *member.Link) (member.Disk, error) {
	d, err := n.near.Open(link)
	host := location.HostOf(link.Path)
	if err != nil || host == "" {
		return d, err
	}
	n.links[host] = append(n.links[host], link)
	return &farDisk{d, site{n, host}, link, n.machines[host].NewHost(d)}, nil
}

type site struct {
	net  *Network
	host string
}

type farDisk struct {
	member.Disk
	site
	link  *member.Link
	party *party.Host
}

func (d *farDisk) Call(request []byte) (reply []byte, err error) {
	deliver := func(request []byte) ([]byte, error) {
		if !d.link.Open() {
			return nil, d.link.Fault()
		}
		return d.party.Call(request)
	}
	if d.net.OnCall != nil {
		reply, err = d.net.OnCall(d.host, request, deliver)
	} else {
		reply, err = deliver(request)
	}
	d.net.Mounting += len(request) + len(reply)
	return reply, err
}

func (d *farDisk) Read(r *member.Read) ([]member.Got, error) {
	got, err := d.Disk.Read(r)
	for _, g := range got {
		d.net.Mounting += g.Bytes
	}
	return got, err
}

func (d *farDisk) Put(p member.Put) error {
	d.net.Mounting += buffers.Len(p.Pages)
	return d.Disk.Put(p)
}

func (d *farDisk) Close() {
	d.party.Close()
	d.Disk.Close()
}

type port struct {
	site
	contact peer.Contact
	server  peer.Server
}

func (s site) Listen(server peer.Server) (peer.Port, error) {
	s.net.opened++
	p := &port{site: s, server: server, contact: peer.Contact{Addr: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(s.net.opened))}}
	copy(p.contact.Key[:], fmt.Sprint(s.net.opened))
	s.net.ports[p.contact] = p
	return p, nil
}

func (p *port) Contact() peer.Contact { return p.contact }
func (p *port) Close()                { delete(p.net.ports, p.contact) }

func (p *port) Fetch(fetches []peer.Fetch) (failures []error) {
	for _, f := range fetches {
		failures = append(failures, p.fetch(f))
	}
	return failures
}

func (p *port) fetch(f peer.Fetch) error {
	from := p.net.ports[f.From]
	if from == nil || !from.server.Admits(p.contact.Key) {
		return errors.New("connection refused")
	}
	sent := from.server.Answer(p.contact.Key, f.Request)
	if len(sent) != len(f.Into) {
		return errors.New("no such message")
	}
	deliver := func() {
		for i, symbol := range sent {
			copy(f.Into[i], symbol)
		}
		if from.host != p.host {
			p.net.Direct += buffers.Len(sent)
		}
	}
	if p.net.OnFetch != nil {
		return p.net.OnFetch(from.host, p.host, sent, f.Into, deliver)
	}
	deliver()
	return nil
}
