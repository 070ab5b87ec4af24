import cas.clients.reapi.channel  # noqa: F401  It configures gRPC, so it has to import it first.
