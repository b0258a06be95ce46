// The only code that writes to the document. A string becomes a text node or an attribute's value,
// never markup. Nodes are changed in place, so that focus and selections outlive each update.

const applied = new WeakMap();

/** Describes an element. An attribute named `--x` is a CSS variable. Null and false are left out. */
export function h(tag, attributes, ...children) {
  return { tag, attributes, children };
}

/** Makes the children of `parent` match these descriptions and strings. */
export function show(parent, ...children) {
  const wanted = children.flat(Infinity).filter(isPresent);
  wanted.forEach((child, at) => {
    const old = parent.childNodes[at];
    const node = child.tag ? element(parent, old, child) : text(old, String(child));
    if (!old) parent.append(node);
    else if (node !== old) old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const byId = (id) => document.getElementById(id);

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}

function text(old, data) {
  if (old?.nodeType !== Node.TEXT_NODE) return new Text(data);
  if (old.data !== data) old.data = data;
  return old;
}

function element(parent, old, { tag, attributes, children }) {
  const node = old?.localName === tag ? old : document.createElementNS(parent.namespaceURI, tag);
  const before = applied.get(node) ?? {};
  for (const name of Object.keys({ ...before, ...attributes })) {
    const value = attributes[name];
    if (value === before[name]) continue;
    if (name.startsWith("--")) node.style.setProperty(name, isPresent(value) ? value : "");
    else if (isPresent(value)) node.setAttribute(name, value);
    else node.removeAttribute(name);
  }
  applied.set(node, attributes);
  show(node, children);
  return node;
}
