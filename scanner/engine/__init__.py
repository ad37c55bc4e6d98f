"""Running kernels over many cells on a device."""
