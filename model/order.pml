/* One HMI's commands, through replaced channels and links and a failover, with an attacker who holds back, drops,
   reorders and replays frames. Every interleaving within the bounds below is tried. */
#define COMMANDS 3
#define LINKS 3
#define TICKS 3
#define TIMEOUT 2
#define NONE 255

mtype = { waiting, answered, unknown, timed_out };

byte now, asked, link;
bit server_of[LINKS];
bool is_open[LINKS], is_retiring;
/* Each link's frames in the order of its chain, and how many the server has taken and dequeued. */
byte frames[LINKS * COMMANDS], sent[LINKS], taken[LINKS], done[LINKS];
byte queue[LINKS * COMMANDS];
byte deadline[COMMANDS], gives_up_at[COMMANDS], executed_by[COMMANDS] = NONE;
mtype told[COMMANDS];
bool twice, late, out_of_order, overtaken_unawares;
byte i;

#define WAITS(c) (c < asked && told[c] == waiting)
#define IS_DRAINED (!WAITS(0) && !WAITS(1) && !WAITS(2))
#define FRAME(l, n) frames[l * COMMANDS + n]
#define NEXT(l) queue[l * COMMANDS + done[l]]

inline send(c) { FRAME(link, sent[link]) = c; sent[link]++ }

/* The client sends nothing before the server has accepted the link. */
inline open_link() {
  link++;
  if :: server_of[link] = 0 :: server_of[link] = 1 fi;
  for (i : 0 .. link - 1) {
    if :: server_of[i] == server_of[link] -> is_open[i] = false :: else fi
  }
  is_open[link] = true; is_retiring = false
}

/* A new channel of the same link is a queue of its own at the same server. It ends no predecessor. */
inline open_channel() { link++; server_of[link] = server_of[link - 1]; is_open[link] = true; is_retiring = false }

inline tell_unknown(c) { if :: WAITS(c) -> told[c] = unknown :: else fi }

inline take(l, n) { queue[l * COMMANDS + taken[l]] = FRAME(l, n); taken[l]++ }

inline execute(l) {
  twice = twice || executed_by[NEXT(l)] != NONE;
  late = late || told[NEXT(l)] == timed_out;
  for (i : NEXT(l) + 1 .. COMMANDS - 1) {
    out_of_order = out_of_order || executed_by[i] == server_of[l];
    overtaken_unawares = overtaken_unawares || (executed_by[i] != NONE && told[NEXT(l)] != unknown)
  }
  executed_by[NEXT(l)] = server_of[l]
}

#define SYNCED(l, n) (n == taken[l])
#define ARRIVES(l, n) :: atomic { is_open[l] && n < sent[l] && taken[l] < COMMANDS && SYNCED(l, n) -> take(l, n) }
#define SERVES(l) ARRIVES(l, 0) ARRIVES(l, 1) ARRIVES(l, 2) \
  :: atomic { is_open[l] && done[l] < taken[l] -> \
       if :: now < deadline[NEXT(l)] -> execute(l) :: else fi; done[l]++; i = 0 }
#define ENDS(c) \
  :: atomic { WAITS(c) && executed_by[c] != NONE -> told[c] = answered } \
  :: atomic { WAITS(c) && now >= gives_up_at[c] -> told[c] = timed_out }

active proctype plant() {
  is_open[0] = true;
end:
  do
  :: atomic { now < TICKS -> now++ }
  /* The server's clock was already old when the client saw it. */
  :: atomic { asked < COMMANDS && !is_retiring ->
       gives_up_at[asked] = now + TIMEOUT;
       if :: deadline[asked] = now + TIMEOUT :: deadline[asked] = now + TIMEOUT - 1 fi;
       told[asked] = waiting; send(asked); asked++ }
  :: atomic { !is_retiring && link < LINKS - 1 -> is_retiring = true }
  :: atomic { is_retiring && IS_DRAINED -> open_link(); i = 0 }
  :: atomic { IS_DRAINED && is_retiring -> open_channel() }
  /* The link seems lost, whatever the server thinks. */
  :: atomic { link < LINKS - 1 -> open_link(); tell_unknown(0); tell_unknown(1); tell_unknown(2); i = 0 }
  SERVES(0) SERVES(1) SERVES(2)
  ENDS(0) ENDS(1) ENDS(2)
  od
}

ltl at_most_once { [] !twice }
ltl never_after_its_timeout { [] !late }
ltl in_order_at_one_server { [] !out_of_order }
/* Across two servers a command can be overtaken, but only after its HMI was told that the outcome is unknown. */
ltl in_order_unless_told { [] !overtaken_unawares }
