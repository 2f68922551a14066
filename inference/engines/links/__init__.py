"""Networks whose rates are linear in positive links."""
