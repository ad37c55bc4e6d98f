/* At each tick of CPU time, notes whether the interrupted thread was one that others must wait for:
   the holder of the interpreter's lock, or the main thread, which only does the serial steps. */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>

extern int PyGILState_Check(void);

atomic_long ticks, locked, serial;
static pthread_t main_thread;

static void tick(int signal)
{
    ticks++;
    if (PyGILState_Check())
        locked++;
    else if (pthread_equal(pthread_self(), main_thread))
        serial++;
}

/* An interval of 0 stops it. */
void sample_every(long microseconds)
{
    const struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};
    const struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    main_thread = pthread_self();
    sigaction(SIGPROF, &action, 0);
    setitimer(ITIMER_PROF, &timer, 0);
}
