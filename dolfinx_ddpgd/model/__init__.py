"""The online stage: from modes to outputs and fields. It needs only NumPy, SciPy and h5py."""
