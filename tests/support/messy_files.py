"""Made-up files in which what a row means depends on rows far from it. Each function gives a file and its options."""

import json
import math

import pymseed

from services.core.times import DAY, format_instant, parse_instant
from tests.fuzz.seeds import tank_packet
from tests.support import receivers, solutions
from tests.support.feeds import LRRG, ryo_record, sentence

_MJD_OF_1970 = 40_587


def _disturbed(items, random):
    """Leave items as they are, or repeat a stretch at the end, or move the beginning there, or double each."""
    cut = random.randrange(1, len(items))
    doubled = [item for item in items for _ in range(2)]
    return random.choice([items, items, items + items[cut // 2 : cut], items[cut:] + items[:cut], doubled])


def tenv3(random):
    """Make interleaved stations, whose meridians change."""
    lines = []
    for day in _disturbed(list(range(30)), random):
        date = parse_instant("2020-01-01") + day * DAY
        year_and_day = f"20JAN{day + 1:02} {2020 + day / 366:.4f} {date // DAY + _MJD_OF_1970}"
        for code in random.sample(["AAAA", "BBBB", "aaaa", "CCCC"], 2) if lines else ["AAAA", "BBBB", "CCCC"]:
            meridian, east = ("130.8", 4100) if day < 20 else ("130.9", -5200)
            lines.append(
                f"{code} {year_and_day} 1042 5 {meridian} {east} "
                f"{random.random() / 100:.4f} 3282129 0.6 3624 0.7 0 .002 .002 .008 0 0 0 32.8 130.85{day:02} 9\n"
            )
    return "".join(lines).encode(), {}


def nmea(random):
    """Make a log that crosses midnight and a leap second, with rare or late dates, sigmas and separations."""
    first_dated = random.choice([0, 0, 25, 99])
    date_every = random.choice([1, 13])
    first_separated = random.choice([0, 30, 99])
    first_with_sigmas = random.choice([0, 35, 99])
    rolls_over = random.choice([99, 99, 0, 28])
    sigmas_come_last = random.random() < 0.2
    lines = []
    last_lines = []
    for second in _disturbed(list(range(45)), random):
        clock = f"2359{40 + second}" if second <= 20 else f"0000{second - 21:02}"
        midnight = parse_instant("2016-12-31") + DAY * (second > 20) - 7168 * DAY * (second >= rolls_over)
        year, month, day = format_instant(midnight)[:10].split("-")
        separation = f"-33.{second}" if second >= first_separated else ""
        height = "9000000" if random.random() < 0.05 else f"{100 + random.random():.3f}"
        flag = random.choice("4445130")
        epoch = [f"GPGGA,{clock},3406.0000,N,11812.0000,W,{flag},08,1,{height},M,{separation},M,,"]
        if random.random() < 0.3:
            epoch.append(f"GNGNS,{clock},3406.000012,N,11812.000034,W,RR,08,1,100.5,{separation},,")
        if second >= first_dated and second % date_every == 0:
            epoch.append(f"GPZDA,{clock},{day},{month},{year},00,00")
        if second >= first_with_sigmas and random.random() < 0.9:
            (last_lines if sigmas_come_last else epoch).append(f"GPGST,{clock},1,1,1,0,0.01,0.02,{random.random():.2f}")
        lines += random.sample(epoch, len(epoch))
    options = {"station": "A", "date": random.choice([parse_instant("2016-12-31")] * 5 + [None])}
    return "".join(map(sentence, lines + last_lines)).encode(), options


def json_messages(random):
    """Make lines or an array of messages, of which some are absolute only late, and one may be broken."""
    is_compact = random.random() < 0.4
    messages = []
    for second in _disturbed(list(range(12)), random):
        for name in ("P001.PW.LY_.00", "P002.PW.LY_.00", "p001.CI.LY_.20"):
            values = [round(random.random(), 3), -1.5e-3, None]
            properties = {"SNCL": name, "time": 1_500_000_000_000 + 1000 * second, "note": 'é, "]\U0001f30d'}
            if is_compact or random.random() < 0.3:
                messages.append(properties | {"type": "ENU", "coor": values, "err": random.choice([None, [1, 2, 3]])})
                continue
            is_absolute = name.startswith("P002") and second > 6
            position = (LRRG * random.choice([1, 1, 1, 2]) + values[0]).tolist() if is_absolute else values
            properties |= {"coordinateType": "XYZ" if is_absolute else "NEU", "EError": math.nan}
            messages.append({"geometry": {"coordinates": position}, "properties": properties})
    if random.random() < 0.3:
        messages.insert(random.randrange(1, len(messages)), random.choice([{"error": True}, {"coor": []}, 1.25e10]))
    lines = "\n".join(json.dumps(message, ensure_ascii=random.random() < 0.5) for message in messages)
    text = random.choice([lines, json.dumps(messages), json.dumps(messages, indent=1)])
    if random.random() < 0.3:
        cut = random.randrange(len(text) // 2, len(text))
        text = text[:cut] + random.choice(["", text[cut + 1 :]])
    return text.encode(), {}


def ryo(random):
    """Make records of stations that begin at different times, with stray bytes between them."""
    records = []
    for second in _disturbed(list(range(15)), random):
        for code in ("P002", "LRRG", "p002")[: 1 + second // 5]:
            record = ryo_record(code, second, LRRG + random.random(), random.choice([0, 1, 5]))
            records.append(record[:30] if records and random.random() < 0.05 else record)
    return b"".join(records), {}


def _packets(random):
    """Return the station, channel, start and samples of packets that are skewed, repeated or in metres."""
    packets = []
    for station in ("P001", "P002"):
        scale = random.choice([1000, 1000, 0.001, 0.4])
        skews = random.choice([(0, 0, 0, 0), (0, 0.002, -0.003, 0.05), (0, 0.5, 0, 0), (0, 0.04, 0.11, 0.4)])
        for step in _disturbed(list(range(8)), random):
            for channel, skew in zip(("LYE", "LYN", "LYZ", "LY1"), skews, strict=True):
                samples = [random.randrange(4) * scale for _ in range(4)]
                if random.random() < 0.95:
                    packets.append((station, channel, 1.2e9 + 4 * step + skew, samples))
    return packets


def tank(random):
    packets = [
        tank_packet(code, start, samples, "f8", 1, station) for station, code, start, samples in _packets(random)
    ]
    return b"".join(packets), random.choice([{}, {"gain": 1e6}, {"gain": 1e6}])


def miniseed(random):
    records = []
    for station, channel, start, samples in _packets(random):
        record = pymseed.MS3Record(reclen=256, encoding=pymseed.DataEncoding.FLOAT64)
        record.formatversion = 2
        record.sourceid = pymseed.nslc2sourceid("PW", station, "00", channel)
        record.samprate = 1
        record.starttime = round(start * 1000) * 10**6
        records += record.generate([float(sample) for sample in samples], "d")
        if random.random() < 0.02:
            records.append(b"000001".ljust(256) * 40)
    return b"".join(records), random.choice([{}, {"gain": 1e6}, {"gain": 1e6}])


def _with_damage(messages, random):
    """Join binary messages, cut a few short, and put other protocols between them."""
    parts = [message[:20] if number and random.random() < 0.03 else message for number, message in enumerate(messages)]
    return b"".join(part + random.choice([b"", b"", receivers.RTCM, receivers.gst(0)]) for part in parts)


def ubx(random):
    """Make a log whose week is told late or never, and whose epochs are several messages."""
    first_dated = random.choice([0, 0, 12, 99])
    messages = []
    for second in _disturbed(list(range(20)), random):
        epoch = [receivers.nav_hpposecef(second, LRRG + random.random())]
        if second >= first_dated:
            epoch.append(receivers.nav_pvt(second, fix=random.choice([3, 3, 3, 0])))
        if random.random() < 0.5:
            epoch.append(receivers.nav_cov(second, north=1, east=random.random(), down=4))
        messages += random.sample(epoch, len(epoch))
    options = {"station": "A", "date": random.choice([parse_instant("2019-04-07")] * 3 + [None])}
    return _with_damage(messages, random), options


def sbf(random):
    """Make a log whose datum changes, so that only its end tells which is the usual one."""
    first_in_other_datum = random.choice([3, 15, 99])
    messages = []
    for second in _disturbed(list(range(20)), random):
        datum = 30 if second >= first_in_other_datum else 0
        messages.append(receivers.pvt_cartesian(second, LRRG + random.random(), datum=datum))
        messages.append(receivers.position_covariance(5905, second, (1, random.random(), 4)))
    return _with_damage(messages, random), {"station": "A"}


def tdp(random):
    """Make stations that begin at different times, perhaps sorted by parameter, and perhaps lacking a coordinate."""
    lines = []
    for step in _disturbed(list(range(12)), random):
        for code in ("P002", "LRRG", "p001")[: 1 + step // 4]:
            lines += solutions.tdp(300 * step, code, LRRG + step / 100).splitlines(keepends=True)
    if random.random() < 0.3:
        lines.sort(key=lambda line: line.split()[-1])
    if random.random() < 0.3:
        del lines[random.randrange(len(lines))]
    return "".join(lines).encode(), {}


def csrs_pos(random):
    """Make a forward pass, which a smoothed pass or static results may follow."""
    rows = [("FWD", second, 10 + random.random()) for second in range(20)]
    direction = random.choice(["BWD", "BWD", "SCA", None])
    if direction:
        rows += [(direction, second, 10 + random.random()) for second in range(19, 4, -1)]
    return solutions.csrs_pos(*rows).encode(), {}


MAKERS = (tenv3, nmea, json_messages, ryo, tank, miniseed, ubx, sbf, tdp, csrs_pos)
