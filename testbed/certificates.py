"""Certificates from the openssl command, independent of those that `tunnelplane init` makes."""

from testbed.processes import program, run


def make_certificate(directory, name, *, issuer=None, names="IP:127.0.0.1"):
    """Write NAME.pem and NAME.key, and return both paths. With no `issuer`, it is an authority."""
    certificate, key = directory / f"{name}.pem", directory / f"{name}.key"
    if issuer is None:
        extensions = ["keyUsage=critical,keyCertSign"]
        signing = []
    else:
        extensions = ["basicConstraints=critical,CA:FALSE", f"subjectAltName={names}"]
        signing = ["-CA", issuer[0], "-CAkey", issuer[1]]
    run(
        *(program("openssl", "openssl"), "req", "-x509", "-days", 2, "-subj", f"/CN={name}"),
        *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"),
        *("-keyout", key, "-out", certificate, *signing),
        *(part for extension in extensions for part in ("-addext", extension)),
    )
    return certificate, key
