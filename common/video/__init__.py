"""Frame coders, clips and recordings. `orb_dct/` needs only NumPy; the rest needs PyAV."""
