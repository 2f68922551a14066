"""The terms that users build a `pp.Additive` from."""
