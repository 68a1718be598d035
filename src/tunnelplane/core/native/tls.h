/* OpenSSL contexts and sessions, with our settings. */
#pragma once

#include "base.h"

#include <openssl/ssl.h>

#define DETAIL_BYTES 200
/* 1 in a binary wheel. That OpenSSL's default paths are the builder's, so none of them is read. */
#ifndef BUNDLED_OPENSSL
#define BUNDLED_OPENSSL 0
#endif

/* The PEM text that a TLS context is made from. A part that is absent has NULL data. */
typedef struct {
    bool server, any_client_certificate;
    Bytes certificate, key, ca;
} TlsSettings;

/* Call it before anything else of OpenSSL. */
bool tls_prepare(void);
/* Returns NULL on failure, and says why in `detail`. */
SSL_CTX *tls_context_new(const TlsSettings *settings, char detail[DETAIL_BYTES]);
/* A client has a `server_name`. Returns NULL if that is not valid. */
SSL *tls_session_new(SSL_CTX *context, const char *server_name);
/* Checks what OpenSSL does not, once a handshake is over. */
bool tls_agreed_on_protocol(const SSL *session);
/* Why the last OpenSSL call on this thread failed. */
const char *tls_take_error(const char *fallback);
