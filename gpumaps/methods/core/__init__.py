"""What the recipes share: the base classes, and encoding, placing, pinning and saving."""
