package recall

import "slices"

// A SavedClass has what a class has measured. Its JSON is a stored format.
type SavedClass struct {
	Class     int        `json:"class"`
	K         int        `json:"k"`
	Target    float64    `json:"target"`
	Workloads [][]Sample `json:"workloads"` // the most recently used first
}

// Taken counts the samples that have been taken.
func (c *Calibrator) Taken() int64 { return c.taken.Load() }

// Save returns the samples that have not expired at a count of changes. Their expiry is counted from there.
func (c *Calibrator) Save(changes int64) (all []SavedClass) {
	for i := range c.classes {
		class := &c.classes[i]
		class.mu.Lock()
		saved := SavedClass{Class: i, K: class.k, Target: class.target}
		for _, w := range class.workloads {
			samples := slices.Clone(w.samples)
			for at := range samples {
				samples[at].Expires -= changes
			}
			saved.Workloads = append(saved.Workloads, slices.DeleteFunc(samples, func(s Sample) bool { return s.Expires <= 0 }))
		}
		class.mu.Unlock()
		if saved.K > 0 {
			all = append(all, saved)
		}
	}
	return all
}

// Restore gives a calibrator that is not in use yet the samples that Save has returned. It ignores a class that it does not have.
func (c *Calibrator) Restore(all []SavedClass) {
	for _, saved := range all {
		if saved.Class < 0 || saved.Class >= len(c.classes) {
			continue
		}
		class := &c.classes[saved.Class]
		class.k, class.target, class.workloads = saved.K, saved.Target, nil
		for _, samples := range saved.Workloads[:min(len(saved.Workloads), maxWorkloads)] {
			w := &workload{samples: samples}
			w.summarize()
			class.workloads = append(class.workloads, w)
		}
		if w := class.current(); w.usable() {
			class.fast, class.slow = w.mean, w.mean
		}
	}
}
