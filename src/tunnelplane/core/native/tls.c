#include "tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

/* AES-128 comes first because it is cheapest, and a tunnel ciphers each byte four times. */
#define TLS13_CIPHERS "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
#define TLS12_CIPHERS "ECDHE+AES128+AESGCM:ECDHE+AESGCM:ECDHE+CHACHA20"
/* Keys of at least 112 bits' strength, as Python's ssl module asks. */
#define SECURITY_LEVEL 2

static const uint8_t ALPN[] = {2, 'h', '2'};

bool tls_prepare(void) {
    return OPENSSL_init_ssl(BUNDLED_OPENSSL ? OPENSSL_INIT_NO_LOAD_CONFIG : 0, NULL);
}

const char *tls_take_error(const char *fallback) {
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason ? reason : fallback;
}

/* Without this, OpenSSL would ask for an encrypted key's password on the terminal. */
static int refuse_password(char *buffer, int size, int writing, void *argument) {
    (void)buffer, (void)size, (void)writing, (void)argument;
    return -1;
}

static BIO *open_text(Bytes text) {
    return BIO_new_mem_buf(text.data ? (const void *)text.data : "", (int)text.size);
}

static bool add_authority(SSL_CTX *context, X509 *certificate, size_t position) {
    (void)position;
    return X509_STORE_add_cert(SSL_CTX_get_cert_store(context), certificate);
}

static bool add_to_chain(SSL_CTX *context, X509 *certificate, size_t position) {
    return position ? SSL_CTX_add1_chain_cert(context, certificate)
                    : SSL_CTX_use_certificate(context, certificate);
}

static bool load_certificates(SSL_CTX *context, Bytes text,
                              bool (*add)(SSL_CTX *, X509 *, size_t)) {
    BIO *input = open_text(text);
    size_t count = 0;
    bool added = true;
    X509 *next;
    while (added && (next = PEM_read_bio_X509_AUX(input, NULL, refuse_password, NULL))) {
        added = add(context, next, count++);
        X509_free(next);
    }
    BIO_free(input);
    bool at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
    if (added)
        ERR_clear_error();
    return added && at_end && count;
}

static bool load_key(SSL_CTX *context, Bytes text) {
    BIO *input = open_text(text);
    EVP_PKEY *key = PEM_read_bio_PrivateKey(input, NULL, refuse_password, NULL);
    BIO_free(input);
    ERR_clear_error();
    bool loaded = key && SSL_CTX_use_PrivateKey(context, key) && SSL_CTX_check_private_key(context);
    EVP_PKEY_free(key);
    return loaded;
}

static bool needs_alpn(const SSL *session) {
    return SSL_CTX_get_app_data(SSL_get_SSL_CTX(session));
}

bool tls_agreed_on_protocol(const SSL *session) {
    const uint8_t *protocol;
    unsigned size;
    SSL_get0_alpn_selected(session, &protocol, &size);
    return size || !needs_alpn(session);
}

/* The handshake still proves that the client holds the certificate's key. */
static int trust_any_chain(X509_STORE_CTX *chain, void *argument) {
    (void)chain, (void)argument;
    return 1;
}

static int choose_protocol(SSL *session, const uint8_t **chosen, uint8_t *chosen_size,
                           const uint8_t *offered, unsigned offered_size, void *argument) {
    (void)argument;
    return SSL_select_next_proto((uint8_t **)chosen, chosen_size, ALPN, sizeof ALPN, offered,
                                 offered_size) == OPENSSL_NPN_NEGOTIATED
               ? SSL_TLSEXT_ERR_OK
           : needs_alpn(session) ? SSL_TLSEXT_ERR_ALERT_FATAL
                                 : SSL_TLSEXT_ERR_NOACK;
}

static bool configure(SSL_CTX *context, const TlsSettings *settings) {
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET |
                                     SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_PRIORITIZE_CHACHA);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_security_level(context, MAX(SSL_CTX_get_security_level(context), SECURITY_LEVEL));
    /* As in curl, any certificate of the CA file is an anchor, though it is not a root. */
    if (!settings->server)
        X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
    SSL_CTX_set_alpn_select_cb(context, choose_protocol, NULL);
    if (settings->server && settings->any_client_certificate) {
        SSL_CTX_set_cert_verify_callback(context, trust_any_chain, NULL);
        SSL_CTX_set_app_data(context, ALPN);
    }
    if (!settings->server || settings->ca.data || settings->any_client_certificate)
        SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) &&
           SSL_CTX_set_num_tickets(context, 0) &&
           SSL_CTX_set_ciphersuites(context, TLS13_CIPHERS) &&
           SSL_CTX_set_cipher_list(context, TLS12_CIPHERS) &&
           !SSL_CTX_set_alpn_protos(context, ALPN, sizeof ALPN);
}

static bool load_system_store(SSL_CTX *context) {
    return BUNDLED_OPENSSL || SSL_CTX_set_default_verify_paths(context);
}

/* Returns what could not be loaded, or NULL. */
static const char *load(SSL_CTX *context, const TlsSettings *settings) {
    if (!context || !configure(context, settings))
        return "OpenSSL's settings";
    if (settings->ca.data ? !load_certificates(context, settings->ca, add_authority)
                          : !settings->server && !load_system_store(context))
        return "the CA";
    if ((settings->server || settings->certificate.data || settings->key.data) &&
        !(load_certificates(context, settings->certificate, add_to_chain) &&
          load_key(context, settings->key.data ? settings->key : settings->certificate)))
        return "the certificate and key";
    return NULL;
}

SSL_CTX *tls_context_new(const TlsSettings *settings, char detail[DETAIL_BYTES]) {
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(settings->server ? TLS_server_method() : TLS_client_method());
    const char *failed = load(context, settings);
    if (!failed)
        return context;
    snprintf(detail, DETAIL_BYTES, "cannot load %s: %s", failed,
             tls_take_error("it is not valid, unencrypted PEM"));
    SSL_CTX_free(context);
    return NULL;
}

static bool expect_name(SSL *session, const char *name) {
    X509_VERIFY_PARAM *checks = SSL_get0_param(session);
    X509_VERIFY_PARAM_set_hostflags(checks, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    /* To OpenSSL, no name means no check, and a leading dot means any subdomain. */
    if (!*name || *name == '.')
        return false;
    return X509_VERIFY_PARAM_set1_ip_asc(checks, name) ||
           (X509_VERIFY_PARAM_set1_host(checks, name, 0) &&
            SSL_set_tlsext_host_name(session, name));
}

SSL *tls_session_new(SSL_CTX *context, const char *server_name) {
    SSL *session = SSL_new(context);
    if (session && !server_name) {
        SSL_set_accept_state(session);
    } else if (session && expect_name(session, server_name)) {
        SSL_set_connect_state(session);
    } else {
        SSL_free(session);
        session = NULL;
    }
    ERR_clear_error();
    return session;
}
