// Sends each URL to its home among the edges above, and then to the next. It keeps to ECMAScript 3,
// which is all that some clients run.

function FindProxyForURL(url, host) {
  var parts = /^(http|ws)(s?):\/\/(?:[^\/?#]*@)?(\[[^\]]*\]|[^\/?#:]*)(?::(\d+))?([^#]*)/i.exec(url);
  if (!parts) return "DIRECT";
  var name = parts[3].toLowerCase(), port = parts[4] ? parseInt(parts[4], 10) : parts[2] ? 443 : 80;
  var isLocal = /^[^.\[]*$/.test(name) ||
    (!PROXY.reachesPrivate && /^(10\.\d+|127\.\d+|169\.254|192\.168|172\.(1[6-9]|2\d|3[01]))\.\d+\.\d+$/.test(name));
  if (isLocal || ("," + PROXY.ports + ",").indexOf("," + port + ",") < 0) return "DIRECT";
  var path = parts[5].charAt(0) == "/" ? parts[5] : "/" + parts[5];
  var key = sha1(PROXY.service + "/" + name + (port == 80 ? "" : ":" + port) + path);
  var order = PROXY.isRing ? byRing(key) : byDraw(key), answer = [];
  for (var i = 0; i < order.length && i < 3; i++) answer.push("PROXY " + order[i].address);
  return answer.join("; ") || "DIRECT";
}

function byDraw(key) {
  var edges = PROXY.edges.slice(0);
  for (var i = 0; i < edges.length; i++) {
    var edge = edges[i];
    edge.id = edge.id || sha1(edge.name);
    edge.cost = -Math.log(Math.max(draw(key, edge.id), 1) / 4294967296) / edge.weight;
  }
  return edges.sort(function (a, b) { return a.cost - b.cost; });
}

// Multiplies two 64-bit words, 16 bits at a time, and folds the top halves of the product's words.
function draw(key, id) {
  var a = [], b = [], product = [0, 0, 0, 0, 0, 0, 0, 0], i, j;
  for (i = 0; i < 4; i++) {
    a[i] = (key[1 - (i >> 1)] ^ id[1 - (i >> 1)]) >>> (16 * (i & 1)) & 65535;
    b[i] = (key[3 - (i >> 1)] ^ id[3 - (i >> 1)]) >>> (16 * (i & 1)) & 65535;
  }
  for (i = 0; i < 4; i++) for (j = 0; j < 4; j++) product[i + j] += a[i] * b[j];
  for (i = 0; i < 7; i++) {
    product[i + 1] += Math.floor(product[i] / 65536);
    product[i] %= 65536;
  }
  return (product[7] ^ product[3]) * 65536 + (product[6] ^ product[2]);
}

var points;
function byRing(key) {
  var i, order = [], seen = {};
  if (!points) {
    points = [];
    for (i = 0; i < PROXY.edges.length; i++) {
      for (var edge = PROXY.edges[i], round = 0; round < 32 * edge.weight; round++) {
        var positions = sha1(edge.name + String.fromCharCode(0, 0, round >> 8, round & 255));
        for (var j = 0; j < 5; j++) points.push({ position: positions[j] >>> 0, edge: edge });
      }
    }
    points.sort(function (a, b) { return a.position - b.position; });
  }
  for (var low = 0, high = points.length; low < high; ) {
    var middle = (low + high) >> 1;
    if (points[middle].position < key[0] >>> 0) low = middle + 1; else high = middle;
  }
  for (i = 0; i < points.length && order.length < Math.min(3, PROXY.edges.length); i++) {
    var next = points[(low + i) % points.length].edge;
    if (!seen[next.address]) order.push(next);
    seen[next.address] = true;
  }
  return order;
}

// Five words. Each character is one byte, as in a URL that a browser has escaped.
function sha1(text) {
  var words = [], hash = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0], i;
  var last = ((text.length + 8) >> 6) * 16 + 15;
  for (i = 0; i <= last; i++) words[i] = 0;
  for (i = 0; i <= text.length; i++) {
    words[i >> 2] |= (i < text.length ? text.charCodeAt(i) & 255 : 128) << (24 - 8 * (i & 3));
  }
  words[last] = 8 * text.length;
  for (var start = 0; start < last; start += 16) {
    var w = words.slice(start, start + 16), v = hash.slice(0);
    for (i = 0; i < 80; i++) {
      if (i >= 16) w[i] = turn(w[i - 3] ^ w[i - 8] ^ w[i - 14] ^ w[i - 16], 1);
      var mixed = i < 20 ? (v[1] & v[2] | ~v[1] & v[3]) + 0x5a827999
        : i < 40 ? (v[1] ^ v[2] ^ v[3]) + 0x6ed9eba1
        : i < 60 ? (v[1] & v[2] | v[1] & v[3] | v[2] & v[3]) + 0x8f1bbcdc
        : (v[1] ^ v[2] ^ v[3]) + 0xca62c1d6;
      v = [(turn(v[0], 5) + mixed + v[4] + w[i]) | 0, v[0], turn(v[1], 30), v[2], v[3]];
    }
    for (i = 0; i < 5; i++) hash[i] = (hash[i] + v[i]) | 0;
  }
  return hash;
}

function turn(word, bits) {
  return word << bits | word >>> (32 - bits);
}
