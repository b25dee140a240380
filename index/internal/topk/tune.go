package topk

func tune(name string, v float64) float64 { return v }

var tBurst, tTail = 1.0, 1.0
var tOpen, tExp, tDrop = 1.3, 0.25, 1.1
var Vars = map[string]*float64{"OPEN": &tOpen, "EXP": &tExp, "DROP": &tDrop, "BURST": &tBurst, "TAIL": &tTail, "FIRST": &firstPassEffort, "C0": &tC0, "C1": &tC1, "F0": &tF0, "F1": &tF1, "D0": &tD0, "D1": &tD1, "T0": &tT0, "T1": &tT1, "N0": &tN0,
	"XR": &extraRanks, "DECAY": &forecastDecay, "BOOST": &tBoost, "FF": &tFirst, "MD": &minDeviation, "MR": &minResiduals, "ES": &exactSkip, "DC": &decay, "LB": &looseBoundCost}
