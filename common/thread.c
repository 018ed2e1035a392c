#include "common/thread.h"

#include <signal.h>
#include <string.h>

#include "common/error.h"

int thread_start(const char *name, void *(*run)(void *argument), void *argument, pthread_t *thread)
{
    sigset_t all;
    sigset_t before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int code = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (code)
        return fail(ENOMEM, "cannot start a thread: %s", strerror(code));
    pthread_setname_np(*thread, name);
    return 0;
}

static void do_nothing(int number)
{
    (void)number;
}

/* SIGURG is ignored by default, so one from outside does no more than before. */
void thread_allow_waking(void)
{
    sigset_t waking;

    sigaction(SIGURG, &(struct sigaction){.sa_handler = do_nothing}, NULL);
    sigemptyset(&waking);
    sigaddset(&waking, SIGURG);
    pthread_sigmask(SIG_UNBLOCK, &waking, NULL);
}

void thread_wake(pthread_t thread)
{
    pthread_kill(thread, SIGURG);
}
