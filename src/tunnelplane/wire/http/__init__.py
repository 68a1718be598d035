"""HTTP as it crosses a gateway: paths, headers, identity and errors. No I/O."""
