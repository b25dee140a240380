package pgwire

// Meanwhile is the former name of [Call.DuringNextQuery].
//
// Deprecated: Use [Call.DuringNextQuery].
func (c *Call) Meanwhile(work func([]Param)) { c.DuringNextQuery(work) }
