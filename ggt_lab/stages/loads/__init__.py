"""Planning under the `qpcr` assay, where a pool's size and its strongest member decide what it can show."""
