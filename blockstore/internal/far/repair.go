package far

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"crfs/blockstore/internal/party"
	"crfs/blockstore/internal/peer"
	"crfs/internal/remote"
)

// partyOps carry the requests of package party as their bodies, by class.
var partyOps = [...]Op[nothing, nothing]{
	party.Brief:    {Name: "party"},
	party.Patient:  {Name: "party-wait", unguarded: true},
	party.Changing: {Name: "party-change", Changes: true},
}

// longestWait is for a host that fetches from others. It gives up on a silent one by itself, so this ends only a host that hangs.
const longestWait = 30 * time.Minute

// Call implements party.Caller.
func (d *Disk) Call(request []byte) ([]byte, error) {
	class, bodies := party.ClassOf(request), remote.Bodies{Send: [][]byte{request}, Limit: party.Piece}
	call := partyOps[class].Call
	if class == party.Patient {
		call = partyOps[class].peek
		defer time.AfterFunc(longestWait, func() { d.link.Close(fmt.Errorf("on %s: no answer in %v", d.origin.Host(), longestWait)) }).Stop()
	}
	if _, err := call(d.life, d, nothing{}, &bodies); err != nil {
		return nil, err
	}
	defer bodies.Got.Recycle()
	return bytes.Join(bodies.Got, nil), nil
}

// handleParties has each member play its part in repairs and scrubs.
func (s *Service) handleParties() {
	machine := party.NewMachine(peer.TLS{Addr: ownAddress(os.Getenv("SSH_CONNECTION"))})
	for class, op := range partyOps {
		op.serve(s, func(_ context.Context, call *remote.Call, m *served, _ nothing) (nothing, error) {
			return nothing{}, serveParty(call, m.host(machine), party.Class(class))
		})
	}
}

// ownAddress returns the one at which the mounting host reached this one. Without ssh that is the loopback.
func ownAddress(connection string) netip.Addr {
	if fields := strings.Fields(connection); len(fields) == 4 {
		addr, _ := netip.ParseAddr(fields[2]) // at no address, no port opens
		return addr.Unmap()
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

// host returns the member's party.Host, whose port and jobs end with the member's link.
func (m *served) host(machine *party.Machine) *party.Host {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.party == nil {
		m.party = machine.NewHost(m.Disk())
		go func() {
			<-m.Closed()
			m.party.Close()
		}()
	}
	return m.party
}

func serveParty(call *remote.Call, host *party.Host, class party.Class) error {
	if err := within(int64(call.Body.Len()), party.MaxRequest); err != nil {
		return err
	}
	request := bytes.Join(call.Body, nil)
	call.Body.Recycle()
	if party.ClassOf(request) != class {
		return errors.New("the request does not belong to this operation")
	}
	if class == party.Brief { // only those have long replies
		if err := call.Reserve(party.Piece); err != nil {
			return err
		}
	}
	reply, err := host.Call(request)
	call.Reply = [][]byte{reply}
	return err
}
