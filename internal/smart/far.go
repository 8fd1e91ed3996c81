package smart

import (
	"context"
	"errors"
	"regexp"

	"crfs/internal/location"
	"crfs/internal/remote"
)

// These name a member's directory and never a device, so that a host which serves only some directories tells only of their disks.
const (
	checkOp   = remote.Op[checkRequest, checkReply]("smart")
	trafficOp = remote.Op[remote.Name, int64]("traffic")
)

type checkRequest struct {
	Path  remote.Name
	Type  string
	InUse bool
}

// A checkReply has what smartctl said, which is parsed by who asked, or else why it said nothing.
type checkReply struct {
	Said *said
	Why  string
}

// said is how a run of smartctl ended.
type said struct {
	Status int
	Output string
}

var deviceType = regexp.MustCompile(`^([a-z0-9][\w,+/]{0,63})?$`)

// Serve has a server answer for the disks of this host. deviceOf returns the device under a directory that it may tell of.
func Serve(server *remote.Server, deviceOf func(path string) (string, error)) {
	checker := new(Checker)
	checkOp.Handle(server, func(ctx context.Context, _ *remote.Call, req checkRequest) (checkReply, error) {
		if !deviceType.MatchString(req.Type) {
			return checkReply{}, errors.New("that is no type for smartctl")
		}
		device, err := deviceOf(string(req.Path))
		if err != nil {
			return checkReply{}, err
		}
		r := checker.Check(ctx, Disk{Device: device, Type: req.Type, InUse: req.InUse})
		return checkReply{r.said, r.why}, nil
	})
	trafficOp.Handle(server, func(_ context.Context, _ *remote.Call, path remote.Name) (int64, error) {
		device, err := deviceOf(string(path))
		return checker.Traffic(device), err
	})
}

// CheckMember is Check for the member at path, which may lie on one of the hosts.
func (c *Checker) CheckMember(ctx context.Context, hosts *remote.Hosts, path string, disk Disk) Reading {
	l, err := location.Parse(path)
	if err != nil || l.Scheme != location.SSH || disk.Device == "" {
		return c.Check(ctx, disk)
	}
	reply, err := checkOp.Ask(ctx, hosts, l.Origin, checkRequest{remote.Name(l.Path), disk.Type, disk.InUse})
	switch {
	case err != nil:
		return failed("%v", err)
	case reply.Said == nil:
		return failed("on %s: %s", l.Host(), remote.Printable(reply.Why))
	}
	r := parse(reply.Said.Status, []byte(reply.Said.Output))
	r.why = remote.Printable(r.why)
	return r
}

// MemberTraffic is Traffic in the same way.
func (c *Checker) MemberTraffic(ctx context.Context, hosts *remote.Hosts, path, device string) int64 {
	l, err := location.Parse(path)
	if err != nil || l.Scheme != location.SSH || device == "" {
		return c.Traffic(device)
	}
	sectors, _ := trafficOp.Ask(ctx, hosts, l.Origin, remote.Name(l.Path)) // 0 says that it is not known
	return sectors
}
