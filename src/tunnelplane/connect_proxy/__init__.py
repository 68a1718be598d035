"""An mTLS HTTP/2 CONNECT proxy, authorized by a signed registry in PostgreSQL."""
