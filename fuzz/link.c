/* A whole link, without its thread. The input is a script that mixes what a peer sends (HTTP/2,
 * gRPC and protobuf) with what Python and a local program do. Nothing may crash, leak or stay
 * charged. */
#include "pipe.h"

#include <assert.h>
#include <sys/socket.h>
#include <unistd.h>

/* A step is one of these, a size of two bytes, and that many bytes. seeds.py repeats the first. */
enum {
    PEER_BYTES,
    PEER_MESSAGE,
    PEER_BULK,
    HANDLE_EVENTS,
    READ_SOCKETS,
    LOCAL_BYTES,
    LOCAL_SHUTDOWN,
    ATTACH,
    WRITE,
    WRITE_EOF,
    READ,
    SEND,
    RESUME,
    SUSPEND,
    DRAIN,
    CLOSE_ENDPOINT,
    DISCARD,
    REMOVE_ROUTE,
    FINISH,
    RESET,
    REFUSE_STREAMS,
    CLOSE_LINK,
    ADMIT,
    DECLINE,
    REJECT,
    STEP_KINDS,
};
/* The bits of the first byte. The top two are the framing. */
enum { CLIENT = 1, RAW = 2, RETAIN = 4, NO_CREDIT = 8, LIMITED = 16, ANONYMOUS = 32 };

typedef struct {
    unsigned setup;
    int wire[2], local[2]; /* ours, then the far end */
    Link *link;
    Budget *budget;
    /* On the first stream. */
    Stream *stream;
    Endpoint *endpoint;
    Outlet *outlet;
    Route *route;
    Pipe *pipe;
} World;

static Engine *engine;
static uint8_t bulk[MAX_FRAME_BYTES];

static void adopt(World *world, Stream *stream) {
    EndpointOptions options = {.framing = (Framing)(world->setup >> 6),
                               .wait_for_credit = !(world->setup & NO_CREDIT),
                               .retain = world->setup & RETAIN,
                               .max_bytes = world->setup & LIMITED ? 1000 : 0,
                               .max_datagram_bytes = 300};
    world->stream = stream;
    if (world->link->is_raw)
        return;
    world->endpoint = endpoint_new(stream, text_bytes("e"), &options, world->budget);
    world->outlet = outlet_new(stream, text_bytes("out"), options.framing, world->budget);
    world->outlet->splits = options.framing != FRAMING_DATAGRAM;
    stream_charge_to(stream, world->budget);
    world->route = route_new(stream, text_bytes("r"), world->outlet, MIB, options.max_bytes);
}

static void handle_events(World *world) {
    for (Event *event; (event = event_next(engine));) {
        if (event->kind == EVENT_REQUEST && !world->stream) {
            adopt(world, object_retain(event->subject));
            if (!(world->setup & ANONYMOUS))
                stream_admit(world->stream);
        }
    }
}

/* What a peer makes us hold before its login stays within the windows, whatever it announces. */
static void check_anonymous(const Link *link) {
    size_t held = 0;
    for (Node *node = link->streams.next; node != &link->streams; node = node->next) {
        const Stream *stream = CONTAINER(node, Stream, node);
        if (stream->awaits_login) {
            assert(!stream->message || stream->message_size <= MAX_FIRST_MESSAGE_BYTES);
            assert(stream->received <= LOGIN_WINDOW);
            held += stream->received;
        }
    }
    assert(!link->events.anonymous || held <= MAX_ANONYMOUS_BYTES);
}

/* In pieces of a TLS record's size, so that large messages are put together as they are then. */
static void receive(World *world, Bytes bytes) {
    for (Reader reader = reader_of(bytes); reader.left && !world->link->ended;) {
        size_t size = RECORD_BYTES;
        uint8_t *direct = http2_direct_space(world->link, &size);
        Bytes piece = read_up_to(&reader, MIN(size, RECORD_BYTES));
        if (direct)
            piece.data = memcpy(direct, piece.data, piece.size);
        http2_receive(world->link, piece);
    }
}

static void receive_as_data(World *world, Queue *queue) {
    while (queue->size) {
        uint8_t head[H2_HEAD_BYTES] = {[8] = 1};
        put_big_endian(head, (uint32_t)queue->head->bytes.size, 3);
        receive(world, (Bytes){head, sizeof head});
        receive(world, queue->head->bytes);
        queue_drop(queue, queue->head->bytes.size);
    }
}

static void use_endpoint(World *world, int kind, Bytes bytes, Bytes large) {
    Endpoint *endpoint = world->endpoint;
    Reader reader = reader_of(bytes);
    ssize_t size;
    if (kind == ATTACH && endpoint_is_running(endpoint) && !endpoint->carrier) {
        bool datagrams = endpoint->options.framing == FRAMING_DATAGRAM;
        (datagrams ? port_attach_connected : socket_attach)(endpoint, world->local[0]);
    } else if (kind == WRITE) {
        endpoint_write(endpoint, large);
    } else if (kind == WRITE_EOF) {
        endpoint_write_eof(endpoint);
    } else if (kind == READ && (size = endpoint_begin_read(endpoint, large.size)) > 0) {
        endpoint_read(endpoint, bulk, (size_t)size);
    } else if (kind == SEND) {
        endpoint_send(endpoint, bytes);
    } else if (kind == RESUME && endpoint_is_running(endpoint)) {
        Ack position = {.delivered = read_big_endian(&reader, 3)};
        position.limit = read_big_endian(&reader, 4);
        endpoint_suspend(endpoint);
        endpoint_resume(endpoint, world->stream, text_bytes("e"), &position);
    } else if (kind == SUSPEND) {
        endpoint_suspend(endpoint);
    } else if (kind == DRAIN) {
        endpoint_drain(endpoint);
    } else if (kind == CLOSE_ENDPOINT) {
        endpoint_close(endpoint, bytes.size);
    } else if (kind == DISCARD) {
        outlet_discard(world->outlet);
    } else if (kind == REMOVE_ROUTE) {
        route_remove(world->route);
    }
}

static void use_stream(World *world, int kind, Bytes bytes, Bytes large) {
    if (kind == FINISH)
        stream_finish(world->stream, bytes, bytes);
    else if (kind == ADMIT)
        stream_admit(world->stream);
    else if (kind == DECLINE && world->link->is_server && !world->link->is_raw)
        stream_decline(world->stream, bytes, bytes);
    else if (kind == REJECT)
        stream_reject(world->stream);
    else if (kind == RESET)
        stream_reset(world->stream);
    else if (kind == SEND && bytes.size % 2)
        stream_send(world->stream, bytes);
    else if (world->endpoint)
        use_endpoint(world, kind, bytes, large);
    else if (kind == ATTACH && !world->pipe)
        world->pipe = pipe_new(world->stream, world->local[0]);
    else if (kind == CLOSE_ENDPOINT && world->pipe)
        pipe_close(world->pipe);
}

static void step(World *world, int kind, Bytes bytes) {
    Reader reader = reader_of(bytes);
    Bytes large = {bulk, read_big_endian(&reader, 3) % (sizeof bulk + 1)};
    Queue queue = {0};
    if (kind == PEER_BYTES) {
        receive(world, bytes);
    } else if (kind == PEER_MESSAGE) {
        message_append(&queue, bytes);
    } else if (kind == PEER_BULK) {
        Frame frame = {.id = read_up_to(&reader, 1), .payload = large};
        frame_append(&queue, world->link->is_server ? UPSTREAM : DOWNSTREAM, &frame);
    } else if (kind == HANDLE_EVENTS) {
        handle_events(world);
    } else if (kind == READ_SOCKETS) {
        recv(world->wire[1], bulk, sizeof bulk, 0);
        recv(world->local[1], bulk, sizeof bulk, 0);
    } else if (kind == LOCAL_BYTES) {
        send(world->local[1], large.data, large.size, MSG_NOSIGNAL);
    } else if (kind == LOCAL_SHUTDOWN) {
        shutdown(world->local[1], (int)(bytes.size % 3));
    } else if (kind == REFUSE_STREAMS) {
        link_refuse_new_streams(world->link);
    } else if (kind == CLOSE_LINK) {
        link_close(world->link);
    } else if (world->stream) {
        use_stream(world, kind, bytes, large);
    }
    receive_as_data(world, &queue);
}

static void begin(World *world) {
    bool raw = world->setup & RAW, datagrams = !raw && world->setup >> 6 == FRAMING_DATAGRAM;
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, world->wire);
    socketpair(AF_UNIX, (datagrams ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK, 0, world->local);
    world->budget = budget_new(engine, 2 * MIB, NULL);
    world->link = link_new(engine, NULL, world->setup & CLIENT ? "peer" : NULL, raw);
    link_start(world->link, world->wire[0]);
    if (world->setup & CLIENT)
        adopt(world, stream_open(world->link, text_bytes("headers")));
}

static void end(World *world) {
    handle_events(world);
    link_abort(world->link, FAULT_CLOSED, "closed");
    if (world->endpoint)
        endpoint_close(world->endpoint, false);
    if (world->pipe)
        pipe_close(world->pipe);
    handle_events(world);
    assert(world->budget->used == 0 && world->budget->growth.left == MIB);
    void *objects[] = {world->pipe, world->route, world->outlet, world->endpoint, world->stream};
    for (size_t i = 0; i < sizeof objects / sizeof *objects; i++)
        object_release(objects[i]);
    assert(world->link->object.references == 1 && world->budget->object.references == 1);
    assert(world->link->backlog == 0);
    object_release(world->link);
    object_release(world->budget);
    for (int i = 0; i < 2; i++) {
        close(world->wire[i]);
        close(world->local[i]);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (!engine)
        engine = engine_new();
    Reader script = reader_of((Bytes){data, size});
    World world = {.setup = read_big_endian(&script, 1)};
    begin(&world);
    while (script.left) {
        uint32_t kind = read_big_endian(&script, 1);
        step(&world, (int)(kind % 128 % STEP_KINDS),
             read_up_to(&script, read_big_endian(&script, 2)));
        /* The top bit joins a step to the next one's turn. */
        if (kind < 128)
            engine_turn(engine, false);
        check_anonymous(world.link);
    }
    end(&world);
    return 0;
}
