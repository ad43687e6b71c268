// The library: uploading, each item's terms, and which communities have it.

import { button, byId, call, duration, element, problemIn, show, size, table, toast, token } from './common.js'

const PAGE = 12
let count = PAGE
let editing

for (const holder of document.querySelectorAll('.terms')) holder.append(byId('terms').content.cloneNode(true))

function termsIn (form) {
  const { area, urgent, pinned, valid } = form.elements
  const { areas } = area.selectedOptions[0].dataset
  return { ...areas ? { areas: JSON.parse(areas) } : { area: area.value || null }, urgent: urgent.checked, pinned: pinned.checked, valid_for_s: +valid.value || null }
}

function whereabouts ({ area, share, planned, due_s: dueS }) {
  if (share === 1) return element('span.tag.good', `✓ ${area}`)
  const when = dueS ? `within ${duration(dueS)}` : planned ? 'planned' : 'on request'
  return element(planned ? 'span.tag.wait' : 'span.tag', `${area}: ${share ? `${Math.floor(100 * share)} %, rest ` : ''}${when}`)
}

function edit (item, nowS) {
  const { area, urgent, pinned, valid } = byId('editor').firstElementChild.elements
  editing = byId('editing').textContent = item.name
  valid.querySelector('.kept')?.remove()
  area.querySelector('.kept')?.remove()
  valid.value = ''
  if (item.valid_until_unix_s) {
    const leftS = Math.max(0.001, item.valid_until_unix_s - nowS)
    valid.append(Object.assign(element('option.kept', item.lapsed ? 'Out of date' : `${duration(leftS)} more`), { value: leftS, selected: true }))
  }
  [area.value, urgent.checked, pinned.checked] = [item.area ?? '', item.urgent, item.pinned]
  if (item.areas.length > 1) {
    area.append(Object.assign(element('option.kept', item.areas.join(', ')), { selected: true }))
    area.lastChild.dataset.areas = JSON.stringify(item.areas)
  }
  byId('editor').returnValue = ''
  byId('editor').showModal()
}

let latest = { items: [], nowS: 0 }

function itemRow (item) {
  const validity = item.lapsed ? element('span.tag.bad', 'out of date') : element('span.tag', `${duration(item.valid_until_unix_s - latest.nowS)} left`)
  const tags = [item.name.endsWith('/') && element('span.tag', `site, ${item.files.toLocaleString('en')} ${item.files === 1 ? 'file' : 'files'}`), !item.has_master && element('span.tag.bad', 'no master copy'), item.urgent && element('span.tag.bad', 'urgent'), item.pinned && element('span.tag', 'pinned'), item.areas.length > 0 && element('span.tag', `only ${item.areas.join(', ')}`), item.valid_until_unix_s && validity]
  const editIt = () => edit(latest.items.find(each => each.name === item.name), latest.nowS)
  return [
    [element('bdi', item.name), ' ', ...tags],
    element('td.fixed', size(item.size_bytes)),
    item.whereabouts.map(whereabouts),
    element('td.fixed', button('small', 'Edit', editIt, `Edit ${item.name}`))
  ]
}

export async function drawLibrary (view) {
  for (const select of document.querySelectorAll('select[name=area]')) {
    for (const { name } of view?.areas ?? []) {
      if (![...select.options].some(option => option.value === name)) select.append(new Option(name, name))
    }
  }
  const query = byId('search').value.slice(0, 200)
  const library = await call(`api/library?${new URLSearchParams({ q: query, count, sites: true })}`)
  if (query !== byId('search').value.slice(0, 200)) return
  latest = { items: library.items, nowS: view?.unix_s ?? latest.nowS }
  const more = () => { count = Math.min(1000, 2 * count); drawLibrary() }
  show(byId('library'), [
    table(['Name', 'Size', 'Communities', 'Terms'], library.items.map(itemRow), query ? 'Nothing has that name.' : 'Nothing has been published yet.'),
    ...library.total > count ? [element('p', button('small', 'Show more', more), element('small', ` ${count} of ${library.total}`))] : []
  ])
}

function send (file, parameters, progress) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: 'json' })
    request.open('PUT', `/console/upload?${new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== null))}`)
    request.setRequestHeader('x-skycache-token', token)
    request.upload.onprogress = event => { progress.value = event.loaded / event.total }
    request.onload = () => request.status === 200 ? resolve(request.response.cautions) : reject(new Error(problemIn(request.response)))
    request.onerror = () => reject(new Error(`${file.name} was cut off. Send it again.`))
    request.send(file)
  })
}

byId('upload').addEventListener('submit', async event => {
  event.preventDefault()
  const form = event.target
  const [progress, submit, files] = [form.querySelector('progress'), form.querySelector('button'), [...form.elements.files.files]]
  const folder = form.elements.folder.value.split('/').map(part => part.trim()).filter(Boolean)
  progress.hidden = !(submit.disabled = true)
  try {
    const cautions = []
    for (const file of files) cautions.push(...await send(file, { name: [...folder, file.name].join('/'), ...termsIn(form) }, progress))
    toast(`Published ${files.length === 1 ? files[0].name : `${files.length} files`}. ${cautions.join('. ')}`.trim())
    form.reset()
    await drawLibrary()
  } catch (error) {
    toast(error.message)
  }
  progress.hidden = !(submit.disabled = false)
})

byId('editor').addEventListener('close', async ({ target }) => {
  try {
    if (target.returnValue === 'save') await call('api/revise', { name: editing, terms: termsIn(target.firstElementChild) })
    if (target.returnValue === 'withdraw' && confirm(`Take ${editing} off every node?`)) await call('api/withdraw', { name: editing })
    await drawLibrary()
  } catch (error) {
    toast(error.message)
  }
})

byId('search').addEventListener('input', () => drawLibrary())
