"""NetCDF and GRIB. `process` has a child read each file's samples, and `assembly` joins them."""
