package config

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// Retention is how long something is kept. Zero is for ever.
type Retention time.Duration

// UnmarshalText implements encoding.TextUnmarshaler. It takes days too.
func (r *Retention) UnmarshalText(raw []byte) error {
	text := strings.ToLower(strings.ReplaceAll(string(raw), " ", ""))
	if text == "" || text == "none" {
		*r = 0
		return nil
	}
	d, err := time.ParseDuration(text)
	if days, notDays := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); notDays == nil && strings.HasSuffix(text, "d") {
		d, err = time.Duration(days)*24*time.Hour, nil
	}
	// 3m would be minutes, and may be meant as months.
	if err != nil || d < time.Hour {
		return errors.New("write at least an hour, such as 90d or 12h, or none to keep them all")
	}
	*r = Retention(d)
	return nil
}
