//go:build !unix

package folder

func (Dir) keepOwner(...string) {}
