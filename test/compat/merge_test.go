//go:build peers

package compat

import (
	"go/token"
	"go/types"
	"strings"
)

// merger copies public packages into one, with the internal types that they expose. apidiff knows a
// type of another package by its path alone: it would report a move, and miss a lost field.
type merger struct {
	*types.Package
	copies map[string]*types.Named
}

func newMerger() merger {
	return merger{types.NewPackage(module, "pcscf"), map[string]*types.Named{}}
}

func (m merger) add(p *types.Package) {
	for _, name := range p.Scope().Names() {
		object := p.Scope().Lookup(name)
		if object.Exported() {
			m.Scope().Insert(m.object(object))
		}
	}
}

// mergedName has a capital if a program can write the name. apidiff lets the others change.
func mergedName(object types.Object) string {
	name := strings.TrimPrefix(object.Pkg().Path(), module+"/") + "." + object.Name()
	if !object.Exported() || strings.Contains(name, "internal/") {
		return name
	}
	return strings.ToUpper(name[:1]) + name[1:]
}

func (m merger) object(object types.Object) types.Object {
	name, t := mergedName(object), m.copy(object.Type())
	switch object := object.(type) {
	case *types.Const:
		return types.NewConst(token.NoPos, m.Package, name, t, object.Val())
	case *types.Func:
		return types.NewFunc(token.NoPos, m.Package, name, t.(*types.Signature))
	case *types.TypeName:
		if object.IsAlias() {
			return types.NewTypeName(token.NoPos, m.Package, name, t)
		}
		return t.(*types.Named).Obj()
	default:
		return types.NewVar(token.NoPos, m.Package, name, t)
	}
}

func (m merger) copy(t types.Type) types.Type {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return m.named(t)
	case *types.Pointer:
		return types.NewPointer(m.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(m.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(m.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(m.copy(t.Key()), m.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), m.copy(t.Elem()))
	case *types.Signature:
		return m.signature(nil, t)
	case *types.Struct:
		return m.structure(t)
	case *types.Interface:
		var methods []*types.Func
		for method := range t.Methods() {
			methods = append(methods, types.NewFunc(token.NoPos, m.Package, method.Name(), m.signature(nil, method.Signature())))
		}
		return types.NewInterfaceType(methods, nil).Complete()
	default:
		return t
	}
}

func (m merger) named(t *types.Named) types.Type {
	if t.Obj().Pkg() == nil || !strings.HasPrefix(t.Obj().Pkg().Path(), module+"/") {
		return t
	}
	if known := m.copies[t.String()]; known != nil {
		return known
	}
	named := types.NewNamed(types.NewTypeName(token.NoPos, m.Package, mergedName(t.Obj()), nil), nil, nil)
	m.copies[t.String()] = named // first, since a type may refer to itself
	named.SetUnderlying(m.copy(t.Underlying()))
	for method := range t.Methods() {
		if method.Exported() {
			receiver := types.NewParam(token.NoPos, m.Package, "", m.copy(method.Signature().Recv().Type()))
			named.AddMethod(types.NewFunc(token.NoPos, m.Package, method.Name(), m.signature(receiver, method.Signature())))
		}
	}
	return named
}

func (m merger) structure(t *types.Struct) types.Type {
	var fields []*types.Var
	for field := range t.Fields() {
		fieldType := field.Type() // of a private field, it matters only whether it can be compared
		if field.Exported() || field.Embedded() {
			fieldType = m.copy(fieldType)
		}
		fields = append(fields, types.NewField(token.NoPos, m.Package, field.Name(), fieldType, field.Embedded()))
	}
	return types.NewStruct(fields, nil)
}

func (m merger) signature(receiver *types.Var, t *types.Signature) *types.Signature {
	return types.NewSignatureType(receiver, nil, nil, m.tuple(t.Params()), m.tuple(t.Results()), t.Variadic())
}

func (m merger) tuple(t *types.Tuple) *types.Tuple {
	var variables []*types.Var
	for variable := range t.Variables() {
		variables = append(variables, types.NewParam(token.NoPos, m.Package, "", m.copy(variable.Type())))
	}
	return types.NewTuple(variables...)
}
