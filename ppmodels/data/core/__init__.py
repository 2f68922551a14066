"""What readers and containers share: clocks, coordinate systems, labels, and how exactly things were recorded."""
