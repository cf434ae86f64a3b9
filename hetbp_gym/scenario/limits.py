"""The largest inputs accepted. They keep memory bounded and counters within 32 bits."""

MAX_FILE_BYTES = 100_000_000
MAX_NESTING = 50
MAX_MODALITIES = 16
MAX_DEVICES = 20_000
MAX_LINKS = 2_000_000  # directed
MAX_FLOWS = 100_000
MAX_SLOTS = 10_000_000
MAX_RATE = 1_000_000  # packets per slot, of a link or a flow
MAX_COORDINATE = 1e12
MAX_PACKETS = 200_000_000  # expected arrivals in an episode
MAX_QUEUES = 60_000_000  # devices × modalities × destinations
MAX_NEARBY_PAIRS = 20_000_000  # ordered pairs of radios that interfere
MAX_HOPS = 20
MAX_ROWS = MAX_LINKS // 2  # rows of a table or edges of a graph; each may give two links
MAX_RECORDED = 20_000_000  # recorded arrivals, or recorded link rates
MAX_PRIORITY = 1_000_000
MAX_OUTAGES = 10_000
MAX_WARDENS = 100
MAX_GAINS = 50_000_000  # modalities × devices², in a table of all gains
MAX_LEAST_POWER_DEVICES = 2_000
MAX_TRACED = 5_000_000  # expected packets in an episode with a trace
