package index

// Steering is the former name of [Calibration].
//
// Deprecated: Use Calibration.
type Steering = Calibration

// Steering is the former name of [View.Calibration].
//
// Deprecated: Use View.Calibration.
func (v *View) Steering() []Steering { return v.Calibration() }
