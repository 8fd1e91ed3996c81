package config

// maxKept keeps the four counts together below the pool's limit on snapshots.
const maxKept = 1000

// Snapshots is the [snapshots] section: how many of each kind the daemon keeps.
type Snapshots struct{ Hourly, Daily, Weekly, Monthly int }
