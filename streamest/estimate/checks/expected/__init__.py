"""What the histograms should hold: a steady or periodic source, seen through the detectors' effects."""
