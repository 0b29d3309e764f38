/* A minimal relay for `mb2u bench` to compare with. It reads each packet with recvfrom, encrypts it
 * with libsrtp (AES-128-GCM, one key per call), and sends it with sendto. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <sched.h>
#include <srtp2/srtp.h>
#include <stdio.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MAX_CALLS = 65536, MAX_OCTETS = 2048 };

/* Indexed by the low 16 bits of the sender's address, which are unique to each benchmark call. */
static struct call {
    srtp_t session;
    struct sockaddr_in to;
} calls[MAX_CALLS];

static struct call *call_of(struct in_addr sender) {
    return &calls[ntohl(sender.s_addr) % MAX_CALLS];
}

static void add_call(const char *from, const char *to, unsigned short port) {
    struct call *call = call_of((struct in_addr){inet_addr(from)});
    unsigned char key[SRTP_AES_GCM_128_KEY_LEN_WSALT];
    srtp_policy_t policy = {.ssrc.type = ssrc_any_outbound, .key = key};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    if (getrandom(key, sizeof key, 0) < 0 || srtp_create(&call->session, &policy))
        errx(1, "cannot make an SRTP session");
    call->to.sin_family = AF_INET;
    call->to.sin_port = htons(port);
    call->to.sin_addr.s_addr = inet_addr(to);
}

int main(void) {
    int core, count = 0, buffer = 8 << 20, fd = socket(AF_INET, SOCK_DGRAM, 0);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t address_len = sizeof address;
    cpu_set_t cores;
    if (srtp_init() || scanf("%d", &core) != 1)
        errx(1, "cannot start");
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    if (setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer, sizeof buffer))
        setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if (sched_setaffinity(0, sizeof cores, &cores) ||
        bind(fd, (struct sockaddr *)&address, sizeof address) ||
        getsockname(fd, (struct sockaddr *)&address, &address_len))
        err(1, "cannot listen");

    char from[16], to[16];
    for (unsigned short port; scanf(" %15[0-9.]:%*u %15[0-9.]:%hu", from, to, &port) == 3; count++)
        add_call(from, to, port);
    printf("%d\n", getpid());
    while (count-- > 0)
        printf("127.0.0.1:%d\n", ntohs(address.sin_port));
    fflush(stdout);

    for (;;) {
        unsigned char packet[MAX_OCTETS + SRTP_MAX_TRAILER_LEN];
        int len = recvfrom(fd, packet, MAX_OCTETS, 0, (struct sockaddr *)&address, &address_len);
        const struct call *call = call_of(address.sin_addr);
        if (len > 0 && call->session && !srtp_protect(call->session, packet, &len))
            sendto(fd, packet, len, 0, (const struct sockaddr *)&call->to, sizeof call->to);
    }
}
