#include "pace.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#define SAMPLE_SECONDS 0.1
#define SAMPLE_TURNS 8

static void set_turn(Pace *pace, int fd, size_t turn) {
    if (pace->turn == TURN_BYTES)
        getsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &pace->usual_unsent,
                   &(socklen_t){sizeof(int)});
    pace->turn = turn;
    int unsent = turn == TURN_BYTES ? pace->usual_unsent : MIN(pace->usual_unsent, (int)turn);
    setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof unsent);
}

void pace_count(Pace *pace, int fd, size_t sent, bool full, double now) {
    if (pace->waiting_since)
        pace->waited += now - pace->waiting_since;
    pace->waiting_since = full ? now : 0;
    pace->sent += sent;
    if (pace->waited < SAMPLE_SECONDS && pace->sent < SAMPLE_TURNS * pace->turn)
        return;
    size_t turn = MIN(2 * pace->turn, TURN_BYTES);
    double carried = (double)pace->sent * SEND_TURN_SECONDS;
    if (carried < (double)turn * pace->waited)
        turn = MAX((size_t)(carried / pace->waited), SMALLEST_TURN_BYTES);
    pace->sent = 0;
    pace->waited = 0;
    if (turn != pace->turn)
        set_turn(pace, fd, turn);
}

/* Without MSG_EOR, Linux adds to its last unsent segment, up to 64 KiB, whatever the limit. */
int pace_send_flags(const Pace *pace) {
    return pace->turn < TURN_BYTES ? MSG_EOR : 0;
}
