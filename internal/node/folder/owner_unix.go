//go:build unix

package folder

import (
	"io/fs"
	"os"
	"syscall"
)

// keepOwner gives what root has made under these names to the folder's owner, who
// could not open it otherwise. A file system may forbid that, and then it stays root's.
func (d Dir) keepOwner(names ...string) {
	if os.Geteuid() != 0 {
		return
	}
	root, err := os.OpenRoot(string(d)) // so that no link leads out of the folder
	if err != nil {
		return
	}
	defer func() { _ = root.Close() }()
	info, err := root.Stat(".")
	if err != nil || info.Sys().(*syscall.Stat_t).Uid == 0 {
		return
	}
	owner := info.Sys().(*syscall.Stat_t)
	for _, name := range names {
		_ = fs.WalkDir(root.FS(), name, func(path string, _ fs.DirEntry, err error) error {
			if err == nil {
				_ = root.Lchown(path, int(owner.Uid), int(owner.Gid))
			}
			return nil
		})
	}
}
