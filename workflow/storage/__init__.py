"""The zarr files of a store, and the lease that guards them."""
