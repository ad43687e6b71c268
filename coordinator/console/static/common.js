// Building elements, and calling the coordinator. Text is only ever added as text.

export const byId = id => document.getElementById(id)

export function element (spec, ...children) {
  const [tag, ...classes] = spec.split('.').filter(Boolean)
  const made = document.createElement(tag)
  made.classList.add(...classes)
  made.append(...children.flat().filter(child => child || child === 0))
  return made
}

export function button (spec, text, onClick, label) {
  const made = element(`button.${spec}`, text)
  made.addEventListener('click', onClick)
  if (label) made.setAttribute('aria-label', label)
  return made
}

export function table (headings, rows, whenEmpty) {
  if (!rows.length) return element('p.quiet', whenEmpty)
  const cell = content => content instanceof HTMLTableCellElement ? content : element('td', content)
  const head = element('thead', element('tr', headings.map(heading => element('th', heading))))
  return element('table', head, element('tbody', rows.map(row => element('tr', row.map(cell)))))
}

// Only what differs is replaced, so that a button does not vanish between a press and its release.
export function show (parent, children) {
  children = [children].flat()
  children.forEach((child, index) => {
    const old = parent.childNodes[index]
    if (!old) parent.append(child)
    else if (old.isEqualNode(child)) return
    else if (old.nodeType === Node.ELEMENT_NODE && old.tagName !== 'BUTTON' && old.cloneNode().isEqualNode(child.cloneNode())) show(old, [...child.childNodes])
    else old.replaceWith(child)
  })
  while (parent.childNodes.length > children.length) parent.lastChild.remove()
}

export function size (bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10))
  const amount = bytes / 1024 ** power
  return `${+amount.toFixed(amount < 10 ? 1 : 0)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

export function duration (seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`
}

let toastTimer
export function toast (text) {
  Object.assign(byId('toast'), { textContent: text, hidden: false })
  clearTimeout(toastTimer)
  toastTimer = setTimeout(() => { byId('toast').hidden = true }, Math.max(7000, 150 * text.length))
}

export const token = document.body.dataset.token

export function problemIn (answer) {
  return typeof answer?.detail === 'string' ? answer.detail : answer?.detail?.[0]?.msg ?? 'The coordinator refused that.'
}

export async function call (path, body) {
  const headers = { 'x-skycache-token': token, 'content-type': 'application/json' }
  const options = { method: body ? 'POST' : 'GET', headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout(8000) }
  const response = await fetch(`/console/${path}`, options)
  if (response.status === 401) location.reload()
  const answer = await response.json()
  if (!response.ok) throw new Error(problemIn(answer))
  return answer
}
