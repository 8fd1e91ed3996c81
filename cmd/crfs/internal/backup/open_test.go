package backup

import (
	"testing"

	"crfs/cmd/crfs/internal/config"
)

func TestOnlyACountThatIsSetShortensThePast(t *testing.T) {
	store := notes{}
	for _, step := range []struct {
		key, value string
		want       config.Snapshots
	}{
		{"backup.drawer.daily", "3", config.Snapshots{Daily: 3, Weekly: 4, Monthly: 12}},
		{"backup.drawer.monthly", "120", config.Snapshots{Daily: 7, Weekly: 4, Monthly: 120}},
		{"backup.drwaer.monthly", "120", config.Snapshots{Daily: 7, Weekly: 4, Monthly: 120}},
		{"backup.drawer.monthly", "12", config.Snapshots{Daily: 7, Weekly: 4, Monthly: 12}},
	} {
		c := config.Default()
		if err := c.SetPortable(step.key, step.value); err != nil {
			t.Fatal(err)
		}
		if got, err := keepOf(store, c.Backup("drawer")); err != nil || got != step.want {
			t.Errorf("with %s = %s it keeps %+v: %v", step.key, step.value, got, err)
		}
	}
}
