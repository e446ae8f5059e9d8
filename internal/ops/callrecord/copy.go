package callrecord

import (
	"errors"
	"fmt"
	"io"
	"os"
)

// Copy writes the lines of a file and of its rotations, unpacked, the oldest file first. It goes on past a file that cannot be read.
func Copy(out io.Writer, path string) error {
	paths, err := rotations(path)
	if err == nil && len(paths) == 0 {
		return fmt.Errorf("%s: there is no such file, and no rotation of it", path)
	}
	for _, name := range oldestFirst(paths) {
		if failure := copyFile(out, name); failure != nil {
			err = errors.Join(err, fmt.Errorf("the copy is incomplete: %s: %w", name, failure))
		}
	}
	return err
}

func copyFile(out io.Writer, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return errors.Unwrap(err) // without the path
	}
	defer f.Close()
	in, _, err := unwrap(f)
	if err != nil {
		return err
	}
	_, err = in.WriteTo(out)
	_, unended := io.WriteString(out, "\n") // or a torn line would spoil the next file's first
	return errors.Join(err, unended)
}
