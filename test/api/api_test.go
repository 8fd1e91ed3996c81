// Package api holds the promise that a Go program written against a release keeps building.
package api

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

var record = flag.Bool("record", false, "write released.txt anew, for a release")

var packages = []string{"crfs/gf256", "crfs/coding", "crfs/blockstore", "crfs/fs", "crfs/fs/fuseserve", "crfs/repaird"}

func TestEveryReleasedNameIsUnchanged(t *testing.T) {
	now := exported(t)
	if *record {
		if err := os.WriteFile("released.txt", []byte(strings.Join(now, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	released, err := os.ReadFile("released.txt")
	if err != nil || len(released) == 0 {
		t.Fatalf("no list of released names: %v", err)
	}
	for line := range strings.Lines(string(released)) {
		if line = strings.TrimSpace(line); !slices.Contains(now, line) {
			t.Errorf("gone or changed: %s", line)
		}
	}
}

// exported lists each name with its type. Where a type is declared does not matter to a program, so aliases count as it.
func exported(t *testing.T) (lines []string) {
	out, err := exec.Command("go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}"}, packages...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		files[path] = file
	}
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, path := range packages {
		pkg, err := load.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				lines = append(lines, describe(path+"."+name, object)...)
			}
		}
	}
	return lines
}

func describe(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.TypeName:
		return describeType(name, object.Type())
	case *types.Const:
		if name != "crfs/blockstore.Format" { // which says what a build writes
			return []string{fmt.Sprintf("%s %s = %s", name, spell(object.Type()), object.Val())}
		}
	}
	return []string{name + " " + spell(object.Type())}
}

func describeType(name string, t types.Type) (lines []string) {
	if lines = fields(name, t); len(lines) == 0 {
		lines = []string{name + " " + spell(t.Underlying())}
	}
	if types.Comparable(t) {
		lines = append(lines, name+" is comparable")
	}
	for _, receiver := range []types.Type{t, types.NewPointer(t)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s: (%s).%s %s", name, spell(receiver), method.Obj().Name(), spell(method.Type())))
			}
		}
	}
	return lines
}

func fields(name string, t types.Type) (lines []string) {
	s, ok := t.Underlying().(*types.Struct)
	if !ok {
		return nil
	}
	lines = []string{name + " struct"}
	for i := range s.NumFields() {
		if f := s.Field(i); f.Exported() {
			lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, f.Name(), spell(f.Type()), s.Tag(i))))
			if f.Embedded() {
				lines = append(lines, fields(name+"."+f.Name(), f.Type())...)
			}
		}
	}
	return lines
}

// spell leaves out the names of parameters, and the project's own packages.
func spell(t types.Type) string {
	if f, ok := t.(*types.Signature); ok {
		list := func(tuple *types.Tuple) (names []string) {
			for v := range tuple.Variables() {
				names = append(names, spell(v.Type()))
			}
			return names
		}
		return fmt.Sprintf("func(%s%s) (%s)", strings.Join(list(f.Params()), ", "), map[bool]string{true: "..."}[f.Variadic()], strings.Join(list(f.Results()), ", "))
	}
	return types.TypeString(t, func(pkg *types.Package) string {
		if strings.HasPrefix(pkg.Path(), "crfs/") {
			return ""
		}
		return pkg.Name()
	})
}
