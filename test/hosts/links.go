package hosts

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
)

// subnet exists only inside the namespaces, which have no way out.
const subnet = "10.213.0."

// wire gives the host eth0, whose other end is the switch's port of the host's name.
func (h *Host) wire() error {
	err := h.net.hub.batch("ip", fmt.Sprintf("link add %s up master switch type veth peer name eth0 netns %d", h.Name, h.holder.Process.Pid))
	if err != nil {
		return err
	}
	// Without an IPv6 address an idle link carries nothing.
	return h.holder.batch("ip", "link set eth0 addrgenmode none", "address add "+h.Address+"/24 dev eth0", "link set lo up", "link set eth0 up")
}

// Cut pulls the host's cable: nothing is refused, and nothing answers.
func (h *Host) Cut() error { return h.net.hub.batch("ip", "link set "+h.Name+" nomaster") }

// Join undoes Cut, and Isolate.
func (h *Host) Join() error { return h.net.hub.batch("ip", "link set "+h.Name+" master switch") }

// Isolate says whether the host is kept from all others that are isolated. It still reaches the rest.
func (h *Host) Isolate(on bool) error {
	return h.net.hub.batch("ip", "link set "+h.Name+" type bridge_slave isolated "+map[bool]string{true: "on", false: "off"}[on])
}

// Shape limits the host's link to so many Mbit/s in each direction.
func (h *Host) Shape(mbit float64) error {
	burst := max(8<<10, int(mbit*1300)) // about 10 ms
	limit := fmt.Sprintf("root tbf rate %.0fkbit burst %d latency 50ms", mbit*1000, burst)
	return errors.Join(h.holder.batch("tc", "qdisc replace dev eth0 "+limit), h.net.hub.batch("tc", "qdisc replace dev "+h.Name+" "+limit))
}

// Shape limits every link.
func (n *Net) Shape(mbit float64) (err error) {
	for _, h := range n.Hosts {
		err = errors.Join(err, h.Shape(mbit))
	}
	return err
}

// Traffic counts the bytes at a host's interface, with their headers.
type Traffic struct{ Sent, Received int64 }

// Since returns what was added after an earlier count.
func (t Traffic) Since(before Traffic) Traffic {
	return Traffic{t.Sent - before.Sent, t.Received - before.Received}
}

// Traffic returns the counts so far.
func (h *Host) Traffic() (t Traffic, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", h.holder.Process.Pid))
	_, counts, _ := strings.Cut(string(text), "eth0:")
	fields := strings.Fields(counts)
	if err != nil || len(fields) < 9 {
		return t, errors.Join(fmt.Errorf("%s has no counts for eth0", h.Name), err)
	}
	if t.Received, err = strconv.ParseInt(fields[0], 10, 64); err != nil {
		return t, err
	}
	t.Sent, err = strconv.ParseInt(fields[8], 10, 64)
	return t, err
}

// Traffic returns that of each host, by its number.
func (n *Net) Traffic() (all []Traffic, err error) {
	for _, h := range n.Hosts {
		t, failure := h.Traffic()
		all, err = append(all, t), errors.Join(err, failure)
	}
	return all, err
}
