"""The true times and places of events that were recorded inexactly, drawn given a process."""
