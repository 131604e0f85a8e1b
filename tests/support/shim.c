/* A PKCS#11 module over SoftHSM that behaves as a card in one reader does, faults included.
   tests/support/shim.py names the fields of `shim`, which tests read and write. */
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef unsigned long U;
typedef struct { unsigned char version[2]; void *f[68]; } Table;
typedef struct { U type; void *value; U length; } Attribute;
typedef struct { void *mutexes[4]; U flags; char *reserved; } InitArguments;
typedef struct { char label[32], maker[32], model[16], serial[16]; U flags; } TokenInfo;

struct {
    U tries, logins, context_logins, pad_logins, pin_length, signatures, finals, starts;
    U pad, wrong_pin_error, login_error, pull_at_login, refused_mechanism, refusal;
    U sign_error, sign_errors, longest_input, hidden_attribute, cant_lock, delay;
    U absent, link_down, slot, card, faceless, most_sessions, sessions, open_error;
    U in_flight, most_in_flight, info_error, no_serial;
} shim = {.tries = 3};
char shim_arguments[256];

static Table *real, table;
#define REAL(n, ...) ((U (*)(__VA_ARGS__))real->f[n])
#define COUNT(field, step) __atomic_add_fetch(&shim.field, step, __ATOMIC_SEQ_CST)
#define REACH if (shim.link_down) return 0x30; if (shim.absent) return 0x32
#define REACH_SLOT REACH; if (slot != shim.slot) return 3

static U card_slot(void) {
    U slots[16], count = 16;
    REAL(4, unsigned char, U *, U *)(1, NULL, &count);
    REAL(4, unsigned char, U *, U *)(1, slots, &count);
    return slots[shim.card];
}

void shim_lose_sessions(void) {
    REAL(14, U)(card_slot());
    shim.sessions = 0;
}

static U initialize(InitArguments *given) {
    InitArguments plain = {.flags = 2};
    if (given && shim.cant_lock) return 0xA;
    if (given && given->reserved) strncpy(shim_arguments, given->reserved, 255);
    if (getenv("SHIM_TRIES")) shim.tries = atoi(getenv("SHIM_TRIES"));
    if (getenv("SHIM_PAD")) shim.pad = 1;
    shim.starts++;
    shim.link_down = shim.sessions = 0;
    return REAL(0, void *)(&plain);
}

static U slot_list(unsigned char present, U *slots, U *count) {
    if (shim.link_down) return 0x30;
    *count = !shim.absent;
    if (slots && *count) slots[0] = shim.slot;
    return 0;
}

static U slot_info(U slot, void *info) { REACH_SLOT; return REAL(5, U, void *)(card_slot(), info); }

static U token_info(U slot, TokenInfo *info) {
    REACH_SLOT;
    if (shim.info_error) return shim.info_error;
    U result = REAL(6, U, void *)(card_slot(), info);
    U states[] = {0x40000, 0x20000, 0x10000, 0};
    info->flags = (info->flags & ~0x70000UL) | states[shim.tries] | (shim.pad ? 0x100 : 0);
    if (shim.faceless || shim.no_serial) memset(info->serial, ' ', 16);
    if (shim.faceless) memset(info->label, 'x', 32);
    return result;
}

static U mechanisms(U slot, U *list, U *count) {
    REACH_SLOT;
    return REAL(7, U, U *, U *)(card_slot(), list, count);
}

static U open_session(U slot, U flags, void *application, void *notify, U *session) {
    REACH_SLOT;
    if (shim.open_error) return shim.open_error;
    if (COUNT(sessions, 1) > shim.most_sessions && shim.most_sessions)
        return COUNT(sessions, -1), 0xB1;
    return REAL(12, U, U, void *, void *, U *)(card_slot(), flags, application, notify, session);
}

static U close_session(U session) {
    U result = REAL(13, U)(session);
    if (!result) COUNT(sessions, -1);
    return result;
}

static U login(U session, U user, char *pin, U length) {
    REACH;
    if (user == 2) shim.context_logins++; else shim.logins++;
    shim.pin_length = length;
    if (shim.pull_at_login) return shim_lose_sessions(), shim.absent = 1, 5;
    if (shim.login_error) return shim.login_error;
    if (!shim.tries) return 0xA4;
    if (!pin && shim.pad) shim.pad_logins++, pin = PAD_PIN, length = strlen(PAD_PIN);
    U result = REAL(18, U, U, char *, U)(session, user, pin, length);
    if (!result) shim.tries = 3;
    if (result == 0xA0) shim.tries--;
    return result == 0xA0 && shim.wrong_pin_error ? shim.wrong_pin_error : result;
}

static U attributes(U session, U object, Attribute *wanted, U count) {
    REACH;
    for (U n = 0; n < count; n++)
        if (shim.hidden_attribute && wanted[n].type == shim.hidden_attribute)
            return wanted[n].length = -1, 0x12;
    return REAL(24, U, U, void *, U)(session, object, wanted, count);
}

static U sign_init(U session, U *mechanism, U key) {
    REACH;
    if (shim.refusal && *mechanism == shim.refused_mechanism) return shim.refusal;
    return REAL(42, U, void *, U)(session, mechanism, key);
}

static U sign(U session, void *data, U length, void *out, U *out_length) {
    REACH;
    if (shim.sign_errors) return COUNT(sign_errors, -1), usleep(shim.delay), shim.sign_error;
    if (shim.longest_input && length > shim.longest_input) return 0x21;
    U now = COUNT(in_flight, 1);
    if (now > shim.most_in_flight) shim.most_in_flight = now;
    if (shim.delay) usleep(shim.delay);
    U result = REAL(43, U, void *, U, void *, U *)(session, data, length, out, out_length);
    COUNT(in_flight, -1);
    if (!result) COUNT(signatures, 1);
    return result;
}

static U sign_final(U session, void *out, U *length) { return shim.finals++, 0x54; }

U C_GetFunctionList(Table **out) {
    if (!real) {
        ((U (*)(Table **))dlsym(dlopen(SOFTHSM, RTLD_NOW), "C_GetFunctionList"))(&real);
        table = *real;
        void *ours[68] = {
            [0] = initialize, [4] = slot_list, [5] = slot_info, [6] = token_info,
            [7] = mechanisms, [12] = open_session, [13] = close_session, [18] = login,
            [24] = attributes, [42] = sign_init, [43] = sign, [45] = sign_final,
        };
        for (int n = 0; n < 68; n++) if (ours[n]) table.f[n] = ours[n];
    }
    *out = &table;
    return 0;
}
